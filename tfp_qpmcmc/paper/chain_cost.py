"""Oracle calls at each step of chains that start far out in the tail."""

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.paper.chains import Chain
from tfp_qpmcmc.paper.report import Report, new_figure
from tfp_qpmcmc.paper.targets import standard_normal

NUM_PROPOSALS = 2000
NUM_STEPS = 2000
QUICK_DIMENSIONS = [150, 300]


def run(full: bool) -> Report:
    dimensions = [150, 300, 600, 1200, 2400] if full else QUICK_DIMENSIONS
    figure, (left, right) = new_figure(2)
    rows, found = [], []
    for dimension in dimensions:
        chain = Chain(standard_normal, NUM_PROPOSALS, NUM_STEPS, NUM_STEPS)
        _, trace = chain.start(tf.fill([dimension], 100.0), seed=dimension).advance()
        left.plot(np.arange(50, NUM_STEPS, 100), trace.oracle_calls.reshape(-1, 100).mean(axis=1))
        right.semilogy(-2 * trace.log_prob / dimension, label=f"D = {dimension:,}")
        share = trace.oracle_calls.mean() / NUM_PROPOSALS
        rows.append(
            (f"share of the classical evaluations, D = {dimension:,}", "about 7%", f"{share:.1%}")
        )
        found.append(trace.found_minimum.mean())
    left.set(xlabel="step", ylabel="oracle calls, mean of 100 steps", ylim=(0, 220))
    right.set(xlabel="step", ylabel="mean square of the state")
    right.legend()
    rows.append(("minima found", "99.4%", f"{np.mean(found):.1%}"))
    return Report("Standard normals from (100, …, 100), P = 2,000, 2,000 steps", rows, figure)
