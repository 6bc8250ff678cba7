"""The experiments of Holbrook (2023), one to a module, and the example targets."""

EXPERIMENTS = {
    "grover": "Grover's success curves",
    "search": "Exponential and fixed-point search",
    "minimization": "Warm-started minimisation",
    "chain-cost": "Oracle calls along a chain",
    "qq": "Quantiles of a 100-dimensional normal",
    "modes": "A race over 1,000 modes",
    "ising": "An Ising lattice from a checkerboard",
    "black-hole": "Segmenting Sagittarius A*",
    "mixing": "Quantum against classical mixing",
}
