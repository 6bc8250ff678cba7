"""Keeping the first scouts of a Python target near home.

A parameter of ordinary size may be a logarithm. Thirty units away, an adaptive solver inside the
likelihood then raises no error that could be caught, but runs for ever.
"""

import numpy as np

from tfp_qpmcmc.search.probes import Evaluate

_REACH = 8
_NO_LOGARITHM = 20


class TrustRegion:
    """`evaluate`, but −inf without a call far from both the start and the best point so far.

    Args:
      point, level: the start, [D], and its log-target.
      units: the distances that are ordinary, [D].
      is_open: the axes that need no bound, [D].
    """

    def __init__(
        self,
        evaluate: Evaluate,
        point: np.ndarray,
        level: float,
        units: np.ndarray,
        is_open: np.ndarray,
    ) -> None:
        self._evaluate, self._level, self._units, self._is_open = evaluate, level, units, is_open
        self.bounds = self._around(point)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        inside = ((points > self.bounds[0]) & (points < self.bounds[1])).all(axis=1)
        levels = np.full(len(points), -np.inf)
        if inside.any():
            levels[inside] = self._evaluate(points[inside])
        if levels.max(initial=-np.inf) > self._level:
            self._level, (low, high) = levels.max(), self._around(points[levels.argmax()])
            self.bounds = np.array(
                [np.minimum(self.bounds[0], low), np.maximum(self.bounds[1], high)]
            )
        return levels

    def _around(self, point: np.ndarray) -> np.ndarray:
        sizes = np.maximum(self._units, np.abs(point))
        is_open = self._is_open | (sizes > _NO_LOGARITHM) | (self._units < 1)
        return point + np.where(is_open, np.inf, np.maximum(_REACH, 1.5 * sizes)) * [[-1], [1]]
