"""The kind of values that each part of a state takes."""

from typing import Any, Literal, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.distributions import discrete, families
from tfp_qpmcmc.distributions.families import family


class Domain(NamedTuple):
    """The values of one part of a state. A discrete part may have a floating-point dtype.

    Attributes:
      kind: "real"; "binary", for `low` or 1; "categorical", for unordered labels from 0 to `high`;
        "integer", for ordered whole numbers; or "other", such as one-hot vectors.
      low, high: bounds that hold for every number of the part, whatever the other parts are, or
        None. The density may be zero between them too.
    """

    kind: Literal["real", "binary", "categorical", "integer", "other"]
    low: int | None = None
    high: int | None = None

    @property
    def num_categories(self) -> int | None:
        return self.high + 1 if self.kind == "categorical" and self.high is not None else None


REAL, INTEGER, OTHER = Domain("real"), Domain("integer"), Domain("other")
BINARY = Domain("binary", 0, 1)


def of_dtype(dtype: tf.DType) -> Domain:
    """For a part of a function's state."""
    if dtype.is_bool:
        return BINARY
    if dtype.is_integer:
        return Domain("integer", 0 if dtype.is_unsigned else None)
    return REAL


def of_distribution(distribution: Any) -> Domain:
    """For its draws. In a graph, only the bounds that are constants are found."""
    measure = families.measure(distribution)
    if measure in ("continuous", "point"):
        return REAL
    if measure == "mixed" or tf.nest.is_nested(distribution.dtype):
        return OTHER
    return _of_discrete(distribution)


def _of_discrete(distribution: Any) -> Domain:
    name, parts = family(distribution), families.components(distribution)
    if not parts:
        return _of_leaf(distribution)
    domain = _union([_of_discrete(part) for part in parts])
    if name in families.TRANSFORMED:
        return _transformed(domain, distribution)
    return INTEGER if name in families.RECURSIVE and domain.kind == "integer" else domain


def _of_leaf(distribution: Any) -> Domain:
    name, limits = family(distribution), discrete.bounds(distribution)
    if name in discrete.COUPLED:
        return OTHER
    if name in discrete.BINARY:
        return BINARY
    if limits is not None:
        low, high = map(_constant, limits)
        kind: Any = "categorical" if name == "Categorical" else "integer"
        return Domain(kind, _whole(np.min(low)), _whole(np.max(high)))
    if name in families.POINTS:
        return _of_values(_constant(distribution.loc))
    if name == "FiniteDiscrete":
        return _of_values(_constant(distribution.outcomes))
    is_own = not name and not distribution.dtype.is_floating
    return of_dtype(distribution.dtype) if is_own else OTHER


def _of_values(values: np.ndarray) -> Domain:
    """For the set of these values. A walk might never cross a gap between them."""
    values = np.unique(values)
    if values.tolist() in ([0, 1], [-1, 1]):
        return Domain("binary", int(values[0]), 1)
    if np.all(values % 1 == 0) and np.all(np.diff(values) == 1):
        return Domain("integer", int(values[0]), int(values[-1]))
    return OTHER


def _transformed(base: Domain, distribution: Any) -> Domain:
    bijector = distribution.bijector
    if base.kind == "binary" and bijector.forward_min_event_ndims == 0:
        dtype = distribution.distribution.dtype
        ends = [_constant(bijector.forward(tf.cast(end, dtype))) for end in (base.low, 1)]
        if all(np.ptp(end) == 0 for end in ends):
            return _of_values(np.array(ends))
    if isinstance(bijector, tfp.bijectors.Shift) and _is_ordered(base):
        shift = _constant(bijector.shift)
        if np.all(shift % 1 == 0):
            low, high = np.array(base[1:], np.float64)
            return Domain("integer", _whole(low + shift.min()), _whole(high + shift.max()))
    return OTHER


def _union(domains: list[Domain]) -> Domain:
    if len(set(domains)) == 1:
        return domains[0]
    if not all(map(_is_ordered, domains)):
        return OTHER
    lows, highs = np.array([domain[1:] for domain in domains], np.float64).T  # None becomes NaN.
    kind: Any = "categorical" if {d.kind for d in domains} == {"categorical"} else "integer"
    return Domain(kind, _whole(lows.min()), _whole(highs.max()))


def _is_ordered(domain: Domain) -> bool:
    """Whether its values are consecutive whole numbers."""
    return domain == BINARY or domain.kind in ("categorical", "integer")


def _constant(value: Any) -> np.ndarray:
    """NaN if the value is not known."""
    return np.array(tf.get_static_value(tf.convert_to_tensor(value)), np.float64)


def _whole(bound: Any) -> int | None:
    return int(bound) if np.isfinite(bound) else None
