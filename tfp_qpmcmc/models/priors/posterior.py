"""A likelihood times a prior, in the prior's coordinates."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.density import Density, DensityWrapper
from tfp_qpmcmc.models.priors.ops import ops_for
from tfp_qpmcmc.models.priors.product import Product
from tfp_qpmcmc.models.python.numpy_function import NumpyDensity
from tfp_qpmcmc.models.unconstrained import Coordinates


class PriorCoordinates(Coordinates):
    """From states like `start` to those like `template`.

    Args:
      in_python: whether to leave the graph, which is quicker if the likelihood does so anyway.
    """

    def __init__(self, prior: Product, template: State, start: State, in_python: bool) -> None:
        self.prior, self.template, self._start = prior, template, start
        self.in_python = in_python and prior.in_numpy
        self._sizes = [states.to_vector(x, 0).shape[0] for x in (start, template)]
        # A prior takes many rows as it is, so that nothing has to be vectorised.
        self.constrain, self.unconstrain = self._constrain, self._unconstrain
        self.log_jacobian = self._log_jacobians

    def forward(self, state: State) -> State:
        return _first(self._constrain(_as_row(state)))

    def inverse(self, state: State) -> State:
        return _first(self._unconstrain(_as_row(state)))

    def pull_back(self, model: Density) -> Density:
        return Posterior(model, self)

    def _log_jacobian(self, state: State) -> tf.Tensor:
        return self._log_jacobians(_as_row(state))[0]

    def _constrain(self, rows: State) -> State:
        prior, points = self.prior, _numbers(rows)
        values = (
            prior.call(prior.forward, points, self._sizes[1])
            if self.in_python
            else prior.forward(points)
        )
        return states.from_vector(values, self.template, 0)

    def _unconstrain(self, rows: State) -> State:
        points = self.prior.call(self.prior.inverse, _numbers(rows), self._sizes[0])
        return states.from_vector(points, self._start, 0)

    def _log_jacobians(self, rows: State) -> tf.Tensor:
        prior = self.prior
        return prior.call(lambda z: prior.log_prob(z) - prior.log_density(z), _numbers(rows))


class Posterior(DensityWrapper):
    """It evaluates the likelihood only where the prior has density."""

    def __init__(self, likelihood: Density, coordinates: PriorCoordinates) -> None:
        super().__init__(likelihood)
        self._coordinates, self._prior = coordinates, coordinates.prior
        self._template = coordinates.template
        self._is_nested = tf.nest.is_nested(self._template)
        self._parts = [np.asarray(part) for part in tf.nest.flatten(self._template)]
        self._ends = np.cumsum([part.size for part in self._parts])

    @property
    def calls_python(self) -> bool:
        return self._inner.calls_python or not self._prior.in_tensorflow

    @property
    def unnormalized_parts(self) -> list[str]:
        return self._prior.unnormalized_parts

    @property
    def in_numpy(self) -> bool:
        return self._coordinates.in_python

    def check(self, state: State) -> None:
        self._inner.check(self._template)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        with self._inner.session(), contextlib.ExitStack() as stack:
            if not self._inner.calls_python:
                stack.enter_context(self._prior.callbacks.session())
            yield

    def at_points(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._in_python(self._prior.log_prob(points), self._prior.forward(points))

    def at_rows(self, rows: State) -> tf.Tensor:
        points, prior = _numbers(rows), self._prior
        if self.in_numpy:
            return prior.call(self.at_points, points)
        levels, values = prior.log_prob(points), prior.forward(points)
        if self._inner.calls_python:
            both = tf.concat([levels[:, tf.newaxis], values], axis=1)
            return prior.call(lambda x: self._in_python(x[:, 0], x[:, 1:]), both)

        # XLA needs a fixed number of rows, so the start stands in for the impossible ones.
        rounded = _numbers(states.from_vector(values, self._template, 0))
        possible = (levels > -np.inf) & tf.reduce_all(tf.math.is_finite(rounded), axis=1)
        safe = tf.where(possible[:, tf.newaxis], values, _numbers(_as_row(self._template)))
        likelihood = self._inner.at_rows(states.from_vector(safe, self._template, 0))
        total = tf.where(
            possible, tf.cast(likelihood, tf.float64) + levels, _failed(levels, values)
        )
        return tf.cast(total, likelihood.dtype)

    def _in_python(self, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
        assert isinstance(self._inner, NumpyDensity)
        if (levels > -np.inf).all() and np.isfinite(values).all():
            return levels + self._inner.at_arrays(self._rows(values))
        possible = (levels > -np.inf) & np.isfinite(values).all(axis=1)
        total = _failed(levels, values)
        total[possible] = levels[possible] + self._inner.at_arrays(self._rows(values[possible]))
        return total

    def _rows(self, values: np.ndarray) -> State:
        parts = [
            values[:, end - x.size : end].astype(x.dtype).reshape(len(values), *x.shape)
            for x, end in zip(self._parts, self._ends, strict=True)
        ]
        return tf.nest.pack_sequence_as(self._template, parts) if self._is_nested else parts[0]


def _failed(levels: Any, values: Any) -> Any:
    """−inf, but NaN, which is reported, where the prior has density and gives no value."""
    ops = ops_for(values)
    is_invalid = (levels > -np.inf) & ops.isnan(ops.total(abs(values)))
    return ops.where(is_invalid, np.float64(np.nan), np.float64(-np.inf))


def _numbers(rows: State) -> tf.Tensor:
    return states.to_vector([tf.cast(part, tf.float64) for part in tf.nest.flatten(rows)], 1)


def _as_row(state: State) -> State:
    return tf.nest.map_structure(lambda part: part[tf.newaxis], state)


def _first(rows: State) -> State:
    return tf.nest.map_structure(lambda part: part[0], rows)
