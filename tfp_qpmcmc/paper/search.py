"""The cost of exponential and of fixed-point search, and the latter's guarantee."""

import numpy as np

import tfp_qpmcmc as qp
from tfp_qpmcmc.paper.report import Report, new_figure

SIZES = 2 ** np.arange(10, 15)
MARKED = np.array([1, 5, 10, 15, 20])
DELTA = 0.1


def run(full: bool) -> Report:
    num_runs = 500 if full else 100
    exponential, fixed_point, found = [], [], []
    for size in SIZES:
        marked = np.repeat(np.arange(size) < MARKED[:, None, None], num_runs, axis=1)
        search = qp.quantum.exponential_search(marked, budget=None, seed=[0, size])
        exponential.append(np.mean(search.num_oracle_calls, axis=1))
        search = qp.quantum.fixed_point_search(marked, delta=DELTA, seed=[1, size])
        fixed_point.append(np.mean(search.num_oracle_calls))
        found.append(np.mean(search.found))

    figure, (left, right) = new_figure(2)
    left.plot(SIZES, fixed_point, "k:", label="fixed-point, any M")
    left.plot(SIZES, 2.25 * np.sqrt(SIZES), "k--", label="9/4·√N")
    left.plot(SIZES, exponential, marker="o", label=[f"exponential, M = {m}" for m in MARKED])
    left.set(xlabel="items, N", ylabel="mean oracle calls")
    left.legend(fontsize=8)
    fractions = np.geomspace(1e-4, 1, 400)
    for bound in [0.001, 0.01, 0.1]:
        curve = qp.quantum.fixed_point_success_probability(1, fractions, bound, DELTA)
        right.semilogx(fractions, curve, label=f"lower bound {bound}")
    right.set(xlabel="M/N", ylabel="success of fixed-point search")
    right.legend(fontsize=8)

    worst = np.max(exponential, axis=1)
    rows = [
        ("largest mean of exponential search / √N", "under 2.25", f"{max(worst / SIZES**0.5):.2f}"),
        (
            "smallest ratio of fixed-point to exponential",
            "over 1",
            f"{min(fixed_point / worst):.2f}",
        ),
        ("success of fixed-point search", f"over {1 - DELTA**2}", f"{np.mean(found):.4f}"),
    ]
    return Report(f"N = 2^10 to 2^14, M = 1 to 20, δ = {DELTA}, {num_runs} runs each", rows, figure)
