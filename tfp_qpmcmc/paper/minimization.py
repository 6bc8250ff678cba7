"""The cost of minimisation from the five lowest ranks."""

import numpy as np

import tfp_qpmcmc as qp
from tfp_qpmcmc.paper.report import Report, new_figure

SIZES = [2**power for power in range(10, 15)]
RANKS = np.arange(1, 6)


def run(full: bool) -> Report:
    num_runs = 500 if full else 100
    figure, axes = new_figure()
    missed, expected = [], []
    for size in SIZES:
        values = np.broadcast_to(np.arange(size, dtype=np.float32), (len(RANKS), num_runs, size))
        result = qp.quantum.minimum(values, start=RANKS[:, None] - 1, seed=size)
        exact = [qp.quantum.expected_cost(size, rank) for rank in RANKS]
        missed.append(1 - np.mean(result.found_minimum))
        expected += [cost.miss_probability for cost in exact]
        (line,) = axes.plot(
            RANKS, np.mean(result.num_oracle_calls, axis=1), "o", label=f"N = {size:,}"
        )
        axes.plot(RANKS, [cost.num_oracle_calls for cost in exact], color=line.get_color())
    axes.set(xlabel="start rank", xticks=RANKS, ylabel="mean oracle calls (lines are exact)")
    figure.legend(loc="outside right upper")
    rows = [
        ("runs that miss the minimum", "under 1%", f"{np.mean(missed):.2%}"),
        ("the same, exactly", "", f"{np.mean(expected):.2%}"),
    ]
    return Report(f"N = 2^10 to 2^14, start ranks 1 to 5, {num_runs} runs each", rows, figure)
