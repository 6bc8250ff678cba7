"""Sample quantiles against the true ones, in each dimension of a normal."""

import numpy as np
import scipy.stats
import tensorflow as tf

from tfp_qpmcmc.paper.chains import Chain
from tfp_qpmcmc.paper.report import Report, new_figure
from tfp_qpmcmc.paper.targets import standard_normal

NUM_PROPOSALS = 2000
NUM_BURNIN = 2000
QUICK_STEPS = 20_000


def run(full: bool) -> Report:
    num_steps = 100_000 if full else QUICK_STEPS
    chain = Chain(standard_normal, NUM_PROPOSALS, num_steps, NUM_BURNIN)
    draws, trace = chain.start(tf.zeros(100), seed=0).advance()
    draws = draws[NUM_BURNIN:]

    levels = np.linspace(0.005, 0.995, 199)
    figure, axes = new_figure()
    axes.plot(scipy.stats.norm.ppf(levels), np.quantile(draws, levels, axis=0), "C0", alpha=0.15)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="true quantile", ylabel="sample quantile, a line for each dimension")
    share = trace.oracle_calls.mean() / NUM_PROPOSALS
    rows = [
        ("share of the classical evaluations", "under 7.2%", f"{share:.2%}"),
        ("mean square, over all dimensions", "close to 1", f"{np.mean(draws**2):.3f}"),
    ]
    return Report(f"D = 100, P = 2,000, {num_steps:,} steps", rows, figure)
