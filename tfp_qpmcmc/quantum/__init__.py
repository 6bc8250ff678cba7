"""Quantum search and minimisation, simulated exactly from their success probabilities.

Nothing here knows of MCMC. The gate-level circuits are in `tfp_qpmcmc.quantum.circuits`.
"""

from tfp_qpmcmc.quantum import circuits
from tfp_qpmcmc.quantum.bounds import generic_bound, warm_start_bound
from tfp_qpmcmc.quantum.expectations import expected_cost
from tfp_qpmcmc.quantum.exponential import exponential_search
from tfp_qpmcmc.quantum.fixed_point import (
    fixed_point_phases,
    fixed_point_search,
    fixed_point_success_probability,
)
from tfp_qpmcmc.quantum.grover import grover_search, grover_success_probability
from tfp_qpmcmc.quantum.minimization import minimum

__all__ = [
    "circuits",
    "expected_cost",
    "exponential_search",
    "fixed_point_phases",
    "fixed_point_search",
    "fixed_point_success_probability",
    "generic_bound",
    "grover_search",
    "grover_success_probability",
    "minimum",
    "warm_start_bound",
]
