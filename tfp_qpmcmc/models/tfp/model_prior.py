"""The prior of a TFP model: the terms of its unpinned parts."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import batching, rng, states, xla
from tfp_qpmcmc.core.errors import SamplingWarning
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.priors.prior import Prior
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.tfp.conditionals import DistributionDensity, ModelCoordinates
from tfp_qpmcmc.models.unconstrained import BijectorCoordinates

_NUM_ROUNDS = 8
_MIN_DRAWS = 64  # In a round, so that a few unlucky ones do not pass for a vague prior.


class ModelPrior(Prior):
    """In the coordinates of `problem`, whose model is `model`. It traces nothing until asked."""

    def __init__(self, model: DistributionDensity, problem: Problem, has_auxiliaries: bool) -> None:
        self._model, self._problem, self._has_auxiliaries = model, problem, has_auxiliaries

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        """A draw that overflows, or that the bijector cannot reach, is made again."""
        points = np.empty((0, len(self._start)))
        for _ in range(_NUM_ROUNDS):
            points = np.concatenate([points, self._finite_draws(max(size, _MIN_DRAWS), random)])
            if len(points) >= size:
                return points[:size]
        warnings.warn(
            "The prior gives few finite draws or none, as a very vague one does, so the search for "
            "modes sets out from near the start and may miss far ones. A narrower prior helps.",
            SamplingWarning,
            stacklevel=2,
        )
        steps = random.normal(size=(size - len(points), len(self._start)))
        return np.concatenate([points, self._start + steps * self._problem.is_real])

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty(0)
        try:
            values = self._graph(tf.constant(points, tf.float64)).numpy()
        except tf.errors.InvalidArgumentError:  # A check of the model's refuses some point.
            if len(points) == 1:
                return np.array([-np.inf])
            return np.concatenate([self.log_prob(half) for half in np.array_split(points, 2)])
        return np.where(values < np.inf, values, -np.inf)

    def _finite_draws(self, size: int, random: np.random.Generator) -> np.ndarray:
        seed = rng.as_seed(random.integers(2**31, size=2))
        rows = self._model.sample(size, seed)
        if rows is None:
            return np.empty((0, len(self._start)))
        points = states.to_points(self._problem.unconstrain(rows))
        points = points[np.isfinite(points).all(axis=1)]
        if self._has_auxiliaries and len(points):
            seeds = random.integers(2**31, size=(len(points), 2), dtype=np.int32)
            points = self._redrawn(tf.constant(points), tf.constant(seeds)).numpy()
        return points

    @functools.cached_property
    def _redrawn(self) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        coordinates, start = self._problem.coordinates, self._problem.start
        assert isinstance(coordinates, ModelCoordinates)

        def one(row: Any) -> tf.Tensor:
            state = coordinates.redrawn(states.from_vector(row[0], start, 0), row[1])
            return tf.cast(states.to_vector(state, 0), tf.float64)

        specs = (
            tf.TensorSpec([None, len(self._start)], tf.float64),
            tf.TensorSpec([None, 2], tf.int32),
        )
        loop = batching.looped(one, tf.float64)
        return xla.function(lambda *rows: loop(rows)).get_concrete_function(*specs)

    @functools.cached_property
    def _start(self) -> np.ndarray:
        return states.to_points(
            [part[tf.newaxis] for part in tf.nest.flatten(self._problem.start)]
        )[0]

    @functools.cached_property
    def _graph(self) -> Callable[[tf.Tensor], tf.Tensor]:
        at_rows = batching.RowMap(self._at_one)

        def at_points(points: tf.Tensor) -> tf.Tensor:
            rows = states.from_vector(points, self._problem.start, 0)
            return tf.cast(at_rows(rows), tf.float64)

        spec = tf.TensorSpec([None, len(self._start)], tf.float64)
        return xla.function(at_points).get_concrete_function(spec)

    def _at_one(self, state: State) -> tf.Tensor:
        coordinates = self._problem.coordinates
        if isinstance(coordinates, BijectorCoordinates):
            value = self._model.log_prob(coordinates.forward(state), with_data=False)
            rows = tf.nest.map_structure(lambda part: part[tf.newaxis], state)
            return value + tf.cast(coordinates.log_jacobian(rows)[0], value.dtype)
        constant = 0.0 if coordinates is None else coordinates.log_constant
        return self._model.log_prob(state, is_free=True, with_data=False) + constant
