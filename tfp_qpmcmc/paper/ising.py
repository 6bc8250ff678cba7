"""The climb from a checkerboard, under the paper's scheme and under the exact one."""

import numpy as np
import tensorflow as tf
from matplotlib import colormaps

import tfp_qpmcmc as qp
from tfp_qpmcmc.paper.report import Report, new_figure

NUM_POINTS = 200
# The side of the lattice, the updates, and the values of P.
FULL = 500, 10_000_000, [2**power for power in range(2, 12)]
QUICK = 100, 200_000, [4, 32, 256, 2048]


def _climb(
    side: int, num_proposals: int, scheme: str, num_updates: int
) -> tuple[list[float], float]:
    """The log-target along the way, and the share of the classical evaluations."""
    model = qp.lattice.IsingModel.grid((side, side), coupling=1.0)
    kernel = qp.lattice.SpinFlipKernel(
        model, num_proposals, scheme=scheme, num_updates=num_updates // NUM_POINTS
    )
    spins = tf.constant(np.indices((side, side)).sum(axis=0) % 2 * 2 - 1, tf.int8)
    results = kernel.bootstrap_results(spins)
    log_probs = [float(results.target_log_prob)]
    for point in range(NUM_POINTS):
        spins, results = kernel.one_step(spins, results, seed=[num_proposals, point])
        log_probs.append(float(results.target_log_prob))
    return log_probs, int(results.total_oracle_calls) / (num_updates * num_proposals)


def run(full: bool) -> Report:
    side, num_updates, sizes = FULL if full else QUICK
    figure, grid = new_figure(2)
    rows = []
    for axes, scheme in zip(grid, ["paper", "star"], strict=True):
        ends = {}
        for size, shade in zip(sizes, np.linspace(0, 0.95, len(sizes)), strict=True):
            log_probs, share = _climb(side, size, scheme, num_updates)
            updates = np.linspace(0, num_updates, NUM_POINTS + 1)
            axes.plot(updates, log_probs, color=colormaps["viridis"](shade), label=f"P = {size:,}")
            ends[size] = log_probs[-1]
        top = 2 * side * (side - 1)
        axes.set(title=f"{scheme} scheme", xlabel="update", ylim=(0.7 * top, top))
        axes.ticklabel_format(axis="x", scilimits=(0, 3))
        rows.append((f"{scheme}: share of the evaluations, P = 2,048", "under 10%", f"{share:.1%}"))
        rows += [
            (f"{scheme}: last log-target, P = {p:,}", "", f"{ends[p]:,.0f}")
            for p in (sizes[0], sizes[-1])
        ]
    grid[0].set(ylabel="log-target")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right upper")
    return Report(f"{side} x {side}, coupling 1, {num_updates:,} updates", rows, figure)
