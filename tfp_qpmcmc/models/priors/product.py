"""The factors of a prior side by side, with like ones evaluated together."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.models.priors.factor import Factor, Formula
from tfp_qpmcmc.models.priors.ops import Array, ops_for
from tfp_qpmcmc.models.priors.prior import Prior, StandardPrior
from tfp_qpmcmc.models.python.callbacks import Callbacks


class _Map(NamedTuple):
    forward: Callable[[Array], Array]
    axes: np.ndarray
    places: np.ndarray  # Of its values.
    in_tensorflow: bool


class Product(Prior):
    """Its points, [N, D], and values, [N, M], are arrays or tensors of float64.

    Args:
      dtypes: that each value will have, [M]. It lies strictly inside its support in that dtype.
      callbacks: through which a graph calls the factors that take no tensors.
    """

    def __init__(
        self, factors: Sequence[Factor], dtypes: Sequence[np.dtype], callbacks: Callbacks
    ) -> None:
        self.callbacks = callbacks
        self.unnormalized_parts = [name for x in factors for name in x.unnormalized_parts]
        self.in_numpy = all(factor.in_numpy for factor in factors)
        self.in_tensorflow = all(factor.in_tensorflow for factor in factors)
        self._axes = _ranges([len(factor.angles) for factor in factors])
        self._places = _ranges([factor.support.shape[1] for factor in factors])
        self._factors = list(zip(factors, self._axes, self._places, strict=True))

        self._maps = [
            _Map(factor.forward, axes, places, factor.in_tensorflow)
            for factor, axes, places in self._factors
            if factor.formula is None
        ]
        for function in dict.fromkeys(x.formula[0] for x in factors if x.formula is not None):
            self._maps.append(self._merged(function))
        self._order = np.argsort(np.concatenate([each.places for each in self._maps]))
        self._low, self._high = _inside(np.hstack([x.support for x in factors]), dtypes)
        self._has_ends = np.isfinite([self._low, self._high]).any()

        self._terms: list[tuple[Prior, np.ndarray]] = [
            (factor, axes) for factor, axes, _ in self._factors if not factor.is_standard
        ]
        if standard := [(x.angles, axes) for x, axes, _ in self._factors if x.is_standard]:
            angles, axes = map(np.concatenate, zip(*standard, strict=True))
            self._terms.append((StandardPrior(angles), axes))

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        points = np.empty((size, sum(map(len, self._axes))))
        for prior, axes in self._terms:
            points[:, axes] = prior.draw(size, random)
        return points

    def log_prob(self, points: Array) -> Array:
        columns = ops_for(points).columns
        with np.errstate(all="ignore"):
            first, *others = (prior.log_prob(columns(points, axes)) for prior, axes in self._terms)
            return sum(others, first)

    def forward(self, points: Array) -> Array:
        ops, pieces = ops_for(points), []
        with np.errstate(all="ignore"):
            for forward, axes, places, in_tensorflow in self._maps:
                own = ops.columns(points, axes)
                is_direct = in_tensorflow or isinstance(points, np.ndarray)
                pieces.append(forward(own) if is_direct else self.call(forward, own, len(places)))
        values = pieces[0] if len(pieces) == 1 else ops.columns(ops.concat(pieces), self._order)
        if not self._has_ends:
            return values
        return ops.where(
            values < self._low, self._low, ops.where(values > self._high, self._high, values)
        )

    def inverse(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.hstack([x.inverse(values[:, places]) for x, _, places in self._factors])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """In the user's coordinates, [N]."""
        with np.errstate(all="ignore"):
            return np.sum([x.log_density(points[:, axes]) for x, axes, _ in self._factors], axis=0)

    def call(self, fn: Callable[[np.ndarray], np.ndarray], x: tf.Tensor, *shape: int) -> tf.Tensor:
        """A NumPy function of the rows of a tensor, whose result is [N, *shape]."""

        def quietly(rows: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return fn(rows) if len(rows) else np.empty((0, *shape))

        if tf.executing_eagerly():
            return tf.constant(quietly(x.numpy()))
        result = tf.numpy_function(self.callbacks.guarded(quietly), [x], tf.float64)
        return tf.ensure_shape(result, [x.shape[0], *shape])

    def _merged(self, function: Formula) -> _Map:
        members = [
            (x.formula[1], axes, places, x.in_tensorflow)
            for x, axes, places in self._factors
            if x.formula is not None and x.formula[0] is function
        ]
        parameters, axes, places, in_tensorflow = map(np.hstack, zip(*members, strict=True))
        forward = functools.partial(_apply, function, tuple(parameters))
        return _Map(forward, axes, places, bool(in_tensorflow.all()))


def _apply(function: Formula, parameters: tuple[np.ndarray, ...], points: Array) -> Array:
    return function(points, *parameters)


def _ranges(sizes: list[int]) -> list[np.ndarray]:
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def _inside(support: np.ndarray, dtypes: Sequence[np.dtype]) -> np.ndarray:
    """Rounding must not put a scale at 0, or a probability at 1."""
    ends = support.copy()
    for side, place in np.argwhere(np.isfinite(support)):
        end, sign, dtype = support[side, place], 1 - 2 * side, np.dtype(dtypes[place])
        step = max(np.spacing(dtype.type(abs(end))), np.finfo(dtype).tiny)
        ends[side, place] = dtype.type(end) + sign * np.float64(step)
    return ends
