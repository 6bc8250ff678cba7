"""Steps in one number at a time, which need no knowledge of the target's shape."""

import numpy as np

from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers

_NUM_SWEEPS = 6  # In a stretch.


def walk_along(
    evaluate: Evaluate,
    points: np.ndarray,
    axes: np.ndarray,
    step_sizes: np.ndarray,
    num_stretches: int,
    is_greedy: bool,
    random: np.random.Generator,
) -> list[Walkers]:
    """Where `points`, [N, D], are after each stretch.

    Args:
      step_sizes: of each point along `axes`, [N, d]. They are adapted in place.
      is_greedy: whether to go only upwards. A point on the flank of a needle would else slip off.
    """
    points, levels, places = points.copy(), evaluate(points), []
    for _ in range(num_stretches):
        for number in np.tile(np.arange(len(axes)), _NUM_SWEEPS):
            proposed = points.copy()
            proposed[:, axes[number]] += step_sizes[:, number] * random.standard_normal(len(points))
            values = evaluate(proposed)
            gains = values - levels
            step_sizes[:, number] *= np.where(gains < -2, 0.5, np.where(np.abs(gains) < 0.5, 2, 1))
            moves = gains + (not is_greedy) * random.standard_exponential(len(points)) > 0
            points[moves], levels[moves] = proposed[moves], values[moves]
        places.append(Walkers(points.copy(), levels.copy()))
    return places
