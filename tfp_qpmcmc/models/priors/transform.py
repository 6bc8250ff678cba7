"""A user's function of the unit cube, as a prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from tfp_qpmcmc.core import checks
from tfp_qpmcmc.models.priors.factor import Factor
from tfp_qpmcmc.models.priors.kinds import PriorTransform
from tfp_qpmcmc.models.python.black_box import add_note

_INSIDE = 1e-100, 1 - 2**-53  # The function never sees a face of the cube.
_NUM_PROBES = 32
_NUM_GUESSES = 4
_STEP = 1e-6


class Transform(Factor):
    """It calls the function on whole batches if that gives the values of one point at a time."""

    in_tensorflow = False
    reach = (-21.0, 8.0)

    def __init__(self, given: PriorTransform) -> None:
        if not callable(given.function):
            raise TypeError(f"needs a function of the unit cube, but got {given.function!r}.")
        size = checks.integer("dimension", given.dimension)
        periodic = np.ravel([] if given.periodic is None else given.periodic)
        is_indices = periodic.dtype.kind in "iu" and ((-size <= periodic) & (periodic < size)).all()
        if len(periodic) and not is_indices:
            raise ValueError(
                f"needs indices from 0 to {size - 1} in `periodic`, but got {given.periodic!r}."
            )
        super().__init__((size,))
        self._function = given.function
        self.angles[periodic.astype(int)] = True
        self._angle_axes = np.flatnonzero(self.angles)

        random = np.random.default_rng(0)
        self._probes = self.draw(_NUM_PROBES + size, random)
        self._probes[0] = 0
        cube = self._cube(self._probes)
        self._probed = self._one_by_one(cube)
        self._check(cube, self._probed)
        self.stepped = (np.diff(np.sort(self._probed, axis=0), axis=0) == 0).any(axis=0)
        extreme = self._cube(3 * self.draw(_NUM_PROBES // 2 + size, random))
        trials = [(cube, self._probed), (extreme, self._one_by_one(extreme))]
        ways = (self._as_columns, self._as_rows)
        self._at_once = next((way for way in ways if all(_gives(way, *x) for x in trials)), None)
        for axis in self._angle_axes:
            self.periods[:, axis] = self._ends(cube[:4], axis)

    def forward(self, points: np.ndarray) -> np.ndarray:
        cube = self._cube(points)
        # In a square batch, a function could take the rows for the columns and not fail.
        if self._at_once is not None and len(cube) > 1:
            batch = np.concatenate([cube, cube[:1]]) if len(cube) == cube.shape[1] else cube
            return self._at_once(batch)[: len(cube)]
        return self._one_by_one(cube)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """By least squares from the nearest probes, since the user gives no inverse."""
        spread = np.subtract(*np.quantile(self._probed, [0.9, 0.1], axis=0))
        spread = np.where(spread > 0, spread, 1)
        points = np.full(values.shape, np.nan)
        for row, value in enumerate(values):

            def misses(z: np.ndarray, value: np.ndarray = value) -> np.ndarray:
                found = self._one_by_one(self._cube(z[np.newaxis]))[0]
                return np.nan_to_num(np.arcsinh((found - value) / spread), False, 1e3, 1e3, -1e3)

            distances = np.abs((self._probed - value) / spread).sum(axis=1)
            for guess in self._probes[distances.argsort()[:_NUM_GUESSES]]:
                fit = scipy.optimize.least_squares(misses, _swept(misses, guess), gtol=1e-14)
                if np.abs(fit.fun).max() < 1e-6:
                    points[row] = fit.x
                    break
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """From the Jacobian's differences. A value that moves only in steps counts as uniform."""
        size, steps = points.shape[1], _STEP * np.eye(points.shape[1])
        middle = self.forward(points)
        slopes = np.empty((len(points), size, size))
        for axis, step in enumerate(steps):
            ahead, behind = (
                self.forward(points + step) - middle,
                middle - self.forward(points - step),
            )
            # Where the function jumps, the smaller difference is on the smooth side.
            slopes[:, axis] = np.where(np.abs(ahead) < np.abs(behind), ahead, behind) / _STEP
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        flat = ~slopes.any(axis=(0, 2))
        scales = np.abs(slopes).max(axis=(0, 1))
        slopes = slopes[:, ~flat][..., scales > 0] / scales[scales > 0]
        values = np.linalg.svd(slopes, compute_uv=False)
        # Shares of a whole have one direction fewer than they have numbers.
        kept = values.max(axis=0, initial=0) > 1e-5
        volume = np.log(values[:, kept]).sum(axis=1) + np.log(scales[scales > 0]).sum()
        return np.where(volume > -np.inf, self.log_prob(points * ~flat) - volume, -np.inf)

    def _cube(self, points: np.ndarray) -> np.ndarray:
        cube = scipy.special.ndtr(points)
        for axis in self._angle_axes:
            cube[:, axis] = scipy.special.expit(points[:, axis])
        return cube.clip(*_INSIDE, out=cube)

    def _one_by_one(self, cube: np.ndarray) -> np.ndarray:
        values, shape = np.empty(cube.shape), cube.shape[1:]
        for row, point in enumerate(cube.copy()):
            try:
                value = self._function(point)
            except Exception as error:
                add_note(
                    error,
                    f"The prior's transform, of size {shape[0]}, raised this at {cube[row]}.",
                )
                raise
            if getattr(value, "shape", None) != shape:
                value = _as_vector(value, shape[0])
            values[row] = value
        return values

    def _as_rows(self, cube: np.ndarray) -> np.ndarray:
        return np.array(self._function(cube.copy()), np.float64)

    def _as_columns(self, cube: np.ndarray) -> np.ndarray:
        return np.array(self._function(cube.T.copy()), np.float64).T

    def _check(self, cube: np.ndarray, values: np.ndarray) -> None:
        for row, axis in np.argwhere(~np.isfinite(values))[:1]:
            raise ValueError(
                f"has a transform that returned {values[row, axis]} for parameter {axis}, at "
                f"u = {cube[row]}. It must be finite everywhere inside the unit cube."
            )
        if (differs := (self._one_by_one(cube) != values).any(axis=0)).any():
            raise ValueError(
                f"has a transform that gave parameter {differs.argmax()} two values at one point. "
                "It must depend on u alone: use a distribution's `ppf`, and not its `rvs`."
            )

    def _ends(self, cube: np.ndarray, axis: int) -> Any:
        """Of the parameter with the index of a periodic axis, or NaN if they are not constant."""
        ends = np.sort(
            [
                self._one_by_one(np.where(np.arange(cube.shape[1]) == axis, end, cube))[:, axis]
                for end in _INSIDE
            ],
            axis=0,
        )
        low, high = ends[:, 0]
        holds_all = ((low <= self._probed[:, axis]) & (self._probed[:, axis] <= high)).all()
        return (
            (low, high) if holds_all and low < high and np.allclose(ends.T, (low, high)) else np.nan
        )


def _as_vector(value: Any, size: int) -> np.ndarray:
    if value is None:
        raise TypeError("The prior's transform returned None. End it with `return u`, or the like.")
    numbers = np.ravel(value)
    if numbers.shape != (size,) or numbers.dtype.kind not in "fiub":
        raise ValueError(
            f"The prior's transform must return {size} real numbers, which is its `dimension`, but "
            f"returned {numbers.size}: {value!r}."
        )
    return numbers


def _gives(way: Callable[[np.ndarray], np.ndarray], cube: np.ndarray, values: np.ndarray) -> bool:
    try:
        found = way(cube)
    except Exception:  # It takes one point only.
        return False
    rounding = 1e-14 * np.median(np.abs(values), axis=0)
    return found.shape == values.shape and np.allclose(found, values, 1e-12, rounding, True)


def _swept(misses: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
    """Bisects for each parameter along its own axis, which also finds those that move in steps."""
    z = z.copy()
    for axis in range(len(z)):

        def miss(x: float, axis: int = axis) -> float:
            return misses(np.where(np.arange(len(z)) == axis, x, z))[axis]

        if miss(z[axis]) and miss(-8) * miss(8) < 0:
            z[axis] = scipy.optimize.bisect(miss, -8, 8, xtol=1e-9)
    return z
