"""Priors on a circle. An angle is low + (high − low) · sigmoid(z)."""

from typing import Any

import numpy as np
import scipy.special

from tfp_qpmcmc.models.priors.factor import Factor, flat
from tfp_qpmcmc.models.priors.ops import Array, ops_for
from tfp_qpmcmc.models.priors.prior import without_nan

_NEAR_SEAM = 1e-6  # Of a turn. A start on the seam is moved this far.


class Angles(Factor):
    """Uniform ones."""

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(np.broadcast(low, high).shape)
        self.support = self.periods = lows, highs = flat(low, high)
        if not (np.isfinite(self.periods).all() and (lows < highs).all()):
            raise ValueError(f"needs a finite range with low below high, but got {low} to {high}.")
        self.angles = ~self.angles
        self.formula = _angle, flat(lows, highs - lows)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        low, high = self.periods
        turns = (values - low) / (high - low) % 1
        return scipy.special.logit(np.where(turns % 1 == 0, _NEAR_SEAM, turns))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), -np.log(np.diff(self.periods, axis=0)).sum())


class VonMises(Angles):
    """Around `loc`, on the turn from `middle` − π · `scale` to `middle` + π · `scale`."""

    is_standard = False

    def __init__(self, loc: Any, concentration: Any, middle: Any, scale: Any = 1.0) -> None:
        loc, concentration, middle, scale = np.broadcast_arrays(loc, concentration, middle, scale)
        if not (np.isfinite(loc + concentration) & (concentration >= 0)).all():
            raise ValueError(f"has the invalid loc {loc} or concentration {concentration}.")
        super().__init__(middle - np.pi * scale, middle + np.pi * scale)
        self._peak, self._concentration = flat((loc - middle) / scale + np.pi, concentration)
        self._log_constant = np.log(scipy.special.i0e(self._concentration)).sum()

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        turns = (
            random.vonmises(self._peak, self._concentration, (size, len(self._peak))) / np.pi / 2
        )
        return scipy.special.logit(np.clip(turns % 1, 2**-53, 1 - 2**-53))

    def log_prob(self, points: Array) -> Array:
        return without_nan(super().log_prob(points) + self._over_uniform(points))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return super().log_density(points) + self._over_uniform(points)

    def _over_uniform(self, points: Array) -> Array:
        ops = ops_for(points)
        cosines = ops.cos(2 * np.pi * ops.sigmoid(points) - self._peak)
        return ops.total((cosines - 1) * self._concentration) - self._log_constant


def _angle(z: Array, low: Any, width: Any) -> Array:
    return ops_for(z).sigmoid(z) * width + low
