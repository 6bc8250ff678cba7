"""A discrete number whose values can be listed, as a step function of a standard normal axis."""

from collections.abc import Callable

import numpy as np
import scipy.special

from tfp_qpmcmc.models.priors.factor import Factor, normal_score
from tfp_qpmcmc.models.priors.ops import Array, ops_for

_LENGTHS = (2**10, 2**16)
_NEGLIGIBLE = -700.0


class Table(Factor):
    """Args: values: in rising order, [K]. log_masses: theirs, [K]."""

    def __init__(self, values: np.ndarray, log_masses: np.ndarray) -> None:
        super().__init__(())
        self.stepped[:] = True
        possible = log_masses > -np.inf
        self._values = np.asarray(values, np.float64)[possible]
        self._log_masses = log_masses[possible] - scipy.special.logsumexp(log_masses)
        if (self._values % 1 == 0).all():
            self.example = self.example.astype(np.int64)
        below = np.logaddexp.accumulate(np.append(-np.inf, self._log_masses))
        above = np.logaddexp.accumulate(np.append(-np.inf, self._log_masses[::-1]))[::-1]
        self._edges = normal_score(below, above)[1:]
        half = self._log_masses - np.log(2)
        self._middles = normal_score(np.logaddexp(below[:-1], half), np.logaddexp(above[1:], half))
        self.start = self._middles[self._index(self.start[np.newaxis])[0]]

    def forward(self, points: Array) -> Array:
        return ops_for(points).take(self._values, self._index(points))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        index = np.searchsorted((self._values[1:] + self._values[:-1]) / 2, values)
        is_listed = np.isclose(self._values[index], values, rtol=1e-7, atol=0)
        return np.where(is_listed, self._middles[index], np.nan)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self._log_masses[self._index(points)[:, 0]]

    def _index(self, points: Array) -> Array:
        ops = ops_for(points)
        return ops.minimum(ops.rank_in(self._edges, points), len(self._values) - 1)


def tabulated(low: float, high: float, log_mass: Callable[[np.ndarray], Array]) -> Table | None:
    """For the whole steps from `low` to `high`, or None if too many of them matter."""
    for length in _LENGTHS if np.isfinite(low) else ():
        values = low + np.arange(min(high - low + 1, length))
        levels = np.asarray(log_mass(values), np.float64)
        is_whole = abs(scipy.special.logsumexp(levels)) < 1e-3
        if is_whole and (values[-1] == high or levels[-1] < _NEGLIGIBLE):
            return Table(values, levels)
    return None
