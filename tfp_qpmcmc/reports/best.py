"""Finding the draw of highest density in the user's coordinates."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models import batches
from tfp_qpmcmc.models.problem import Problem

_NUMBERS_AT_ONCE = 2**20  # Draws may be on disk.


class Best:
    """Looks only when it is asked or pickled, since the Jacobian may have to be traced.

    Args:
      levels: the log-targets in the sampler's coordinates, [chain, draw].
      positions: the draws in those coordinates, [chain, draw, D], if they were recorded.
    """

    def __init__(
        self, problem: Problem, draws: State, levels: np.ndarray, positions: np.ndarray | None
    ) -> None:
        self._problem, self._draws = problem, draws
        self._levels, self._positions = levels, positions

    @functools.cached_property
    def index(self) -> tuple[int, ...] | None:
        """Its chain and draw, or None if there are no draws."""
        if not self._levels.size:
            return None
        densities = self._levels.astype(np.float64) - self._log_jacobians()
        densities[~np.isfinite(densities)] = -np.inf
        return tuple(map(int, np.unravel_index(densities.argmax(), densities.shape)))

    def _log_jacobians(self) -> np.ndarray | float:
        if self._problem.coordinates is None:
            return 0.0
        at_points = batches.log_jacobian(self._problem)
        num_chains, length = self._levels.shape
        step = max(_NUMBERS_AT_ONCE // (num_chains * len(self._problem.angles)), 1)
        pieces = (at_points(self._points(slice(i, i + step))) for i in range(0, length, step))
        return np.concatenate([x.reshape(num_chains, -1) for x in pieces], axis=1)

    def _points(self, draws: slice) -> np.ndarray:
        def rows(x: np.ndarray) -> np.ndarray:
            return x[:, draws].reshape(-1, *x.shape[2:])

        if self._positions is not None:
            return rows(self._positions).astype(np.float64)
        state = tf.nest.map_structure(lambda x: tf.constant(rows(x)), self._draws)
        return states.to_points(self._problem.unconstrain(state))

    def __getstate__(self) -> dict[str, Any]:
        return {"index": self.index}
