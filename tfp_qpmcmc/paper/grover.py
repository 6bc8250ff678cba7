"""Grover's success probability against the number of iterations. It has one size."""

import numpy as np

import tfp_qpmcmc as qp
from tfp_qpmcmc.paper.report import Report, new_figure

NUM_ITEMS = 2**14


def run(full: bool) -> Report:
    figure, axes = new_figure()
    rows = []
    for num_marked in [1, 4, 16, 64, 256]:
        best = int(
            qp.quantum.grover_search(np.arange(NUM_ITEMS) < num_marked, seed=0).num_oracle_calls
        )
        curve = qp.quantum.grover_success_probability(NUM_ITEMS, num_marked, np.arange(best + 1))
        axes.plot(curve, label=f"M = {num_marked}")
        paper = "0.997" if num_marked == 256 else f"over {1 - num_marked / NUM_ITEMS:.5f}"
        rows.append((f"success at M = {num_marked}, {best} iterations", paper, f"{curve[-1]:.5f}"))
    axes.set(xlabel="oracle calls", ylabel="probability of success")
    axes.legend()
    return Report("N = 16,384", rows, figure)
