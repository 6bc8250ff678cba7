"""SciPy's distributions of single numbers, each as the quantile of a standard normal axis."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from tfp_qpmcmc.models.priors.factor import Factor, Formula, flat, normal_score
from tfp_qpmcmc.models.priors.ops import Array, ops_for

_REACH = 37.0  # Farther out, a normal tail underflows.
_COARSE_REACH = 8.0  # Farther out, 1 less a normal tail is 1.


class Marginal(Factor):
    """Independent numbers, from a frozen distribution or one of SciPy's newer classes.

    A discrete one is a step function of its axis, so that the mixture and the evidence serve it.
    """

    def __init__(self, distribution: Any) -> None:
        self._methods = _methods(distribution)
        *ends, median = np.broadcast_arrays(*distribution.support(), self._methods.ppf(0.5))
        if not (np.isfinite(median) & (ends[0] < ends[1] + self._methods.is_discrete)).all():
            raise ValueError(
                "has an empty range or invalid parameters. A scale must be positive, and SciPy's "
                "`uniform(loc, scale)` runs from loc to loc + scale."
            )
        super().__init__(median.shape)
        self._shape = median.shape
        self.stepped[:] = self._methods.is_discrete
        if not self._methods.is_discrete:
            self.support = flat(*ends)
        elif (median % 1 == 0).all():
            self.example = self.example.astype(np.int64)
        if closed := _closed_form(distribution):
            self.formula = closed[0], flat(*closed[1:], median)[:-1]
            return
        self.in_tensorflow = False
        self._below, self._above = _quantile_functions(distribution, self._methods, median.shape)
        self.reach = _reach(self._below, -1), _reach(self._above, 1)

    def forward(self, points: Array) -> Array:
        if self.formula is not None:
            return super().forward(points)
        z = np.clip(points, *self.reach).reshape(len(points), *self._shape)
        tails, is_low = scipy.special.ndtr(-np.abs(z)), z < 0
        if self._shape:
            values = np.where(is_low, self._below(tails), self._above(tails))
        else:
            values = np.empty_like(z)
            for side, function in [(is_low, self._below), (~is_low, self._above)]:
                if side.any():
                    values[side] = function(tails[side])
        return values.reshape(points.shape)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        x, methods = values.reshape(len(values), *self._shape), self._methods
        below, above = methods.logcdf(x), methods.logsf(x)
        if methods.is_discrete:  # The middle of the step.
            half = methods.logpdf(x) - np.log(2)
            below = np.where(half > -np.inf, np.logaddexp(methods.logcdf(x - 1), half), np.nan)
            above = np.logaddexp(above, half)
        return normal_score(below, above).reshape(values.shape)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        x = np.clip(self.forward(points), *self.support).reshape(len(points), *self._shape)
        return self._methods.logpdf(x).reshape(points.shape).sum(axis=1)


def is_frozen(x: Any) -> bool:
    return isinstance(getattr(x, "dist", None), scipy.stats.rv_continuous | scipy.stats.rv_discrete)


def family_of(frozen: Any) -> str:
    """Its name in `scipy.stats`, or "" for a user's class."""
    name = frozen.dist.name
    return name if type(frozen.dist) is type(getattr(scipy.stats, name, None)) else ""


def parameters_of(frozen: Any) -> dict[str, np.ndarray]:
    """Its shape parameters in order, and then loc and scale."""
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    return {name: np.asarray(given[name], np.float64) for name in names}


def _methods(d: Any) -> SimpleNamespace:
    """Under the names of a frozen continuous distribution."""
    if is_frozen(d):
        is_discrete = isinstance(d.dist, scipy.stats.rv_discrete)
        found = d.ppf, d.isf, d.logcdf, d.logsf
    else:
        is_discrete = any(x.__name__ == "DiscreteDistribution" for x in type(d).__mro__)
        found = d.icdf, d.iccdf, d.logcdf, d.logccdf
    return SimpleNamespace(
        **dict(zip(["ppf", "isf", "logcdf", "logsf"], found, strict=True)),
        logpdf=d.logpmf if is_discrete else d.logpdf,
        is_discrete=is_discrete,
    )


def _quantile_functions(
    distribution: Any, methods: SimpleNamespace, shape: tuple[int, ...]
) -> list[Callable[[Any], np.ndarray]]:
    """Of the lower and of the upper tail's probability.

    SciPy's checks take 100 µs a call. The methods that it asks of a subclass have none.
    """
    public = [methods.ppf, methods.isf]
    if not is_frozen(distribution) or not family_of(distribution) or methods.is_discrete:
        return public
    *shapes, loc, scale = parameters_of(distribution).values()

    def unchecked(method: Callable[..., np.ndarray], tails: Any) -> np.ndarray:
        arguments = np.broadcast_arrays(tails, *shapes)
        return loc + scale * method(*(x.ravel() for x in arguments)).reshape(arguments[0].shape)

    return [
        functools.partial(unchecked, x) for x in (distribution.dist._ppf, distribution.dist._isf)
    ]


def _reach(quantile: Callable[[Any], np.ndarray], sign: int) -> float:
    """Many families compute a tail's quantile from 1 less its probability, and lose it early."""
    for distance in (_REACH, 20.0, 12.0):
        try:
            near, far = (quantile(scipy.special.ndtr(-x)) for x in (distance - 1, distance))
        except (ArithmeticError, RuntimeError, ValueError):  # Its root-finding gave up.
            continue
        if (np.isfinite(far) & (sign * (far - near) >= 0)).all():
            return sign * distance
    return sign * _COARSE_REACH


def _closed_form(distribution: Any) -> tuple[Any, ...] | None:
    """A `Formula` and its parameters, for the families that most priors come from."""
    if not is_frozen(distribution):
        return _of_newer_class(distribution)
    name, (*shapes, loc, scale) = family_of(distribution), parameters_of(distribution).values()
    plain: dict[str, Formula] = {"norm": _normal, "uniform": _uniform, "expon": _exponential}
    if name in plain:
        return plain[name], loc, scale
    if name == "lognorm":
        return _log_normal, loc, scale, shapes[0]
    if name in ("loguniform", "reciprocal"):
        return _log_uniform, loc, scale * shapes[0], np.log(shapes[1]) - np.log(shapes[0])
    if name in ("halfnorm", "truncnorm"):
        low, high = shapes or (0, np.inf)
        below, above = scipy.special.log_ndtr(low), scipy.special.log_ndtr(-high)
        inside = np.clip(0, low, high)
        mass = scipy.stats.norm.logpdf(inside) - scipy.stats.truncnorm.logpdf(inside, low, high)
        return _truncated_normal, loc, scale, below, above, mass
    return None


def _of_newer_class(distribution: Any) -> tuple[Any, ...] | None:
    name = type(distribution).__name__ if type(distribution).__module__.startswith("scipy") else ""
    if name in ("Normal", "StandardNormal"):
        return _normal, distribution.mean(), distribution.standard_deviation()
    low, high = distribution.support()
    return (_uniform, low, high - low) if name == "Uniform" else None


def _normal(z: Array, loc: Any, scale: Any) -> Array:
    return z * scale + loc


def _uniform(z: Array, low: Any, width: Any) -> Array:
    return ops_for(z).ndtr(z) * width + low


def _exponential(z: Array, loc: Any, scale: Any) -> Array:
    return -ops_for(z).log_ndtr(-z) * scale + loc


def _log_normal(z: Array, loc: Any, scale: Any, spread: Any) -> Array:
    return ops_for(z).exp(z * spread) * scale + loc


def _log_uniform(z: Array, loc: Any, low: Any, log_ratio: Any) -> Array:
    ops = ops_for(z)
    return ops.exp(ops.ndtr(z) * log_ratio) * low + loc


def _truncated_normal(z: Array, loc: Any, scale: Any, below: Any, above: Any, mass: Any) -> Array:
    """The last three are the log-probabilities of a standard normal's three pieces."""
    ops = ops_for(z)
    lower = ops.logaddexp(ops.log_ndtr(z) + mass, below)
    upper = ops.logaddexp(ops.log_ndtr(-z) + mass, above)
    smaller = ops.ndtri_exp(ops.minimum(lower, upper))
    return ops.where(lower < upper, smaller, -smaller) * scale + loc
