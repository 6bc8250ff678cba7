"""Evaluating the target for the NumPy code of the warm-up, and counting the evaluations."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states, xla
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.replicas import Devices

_CAPACITY = 1024  # Rows a call. XLA compiles for one shape, and loops over blocks within it.
_BLOCK = 16
_SHARED_BLOCK = 128  # Each block is an exchange between replicas.


class Evaluator:
    """The log-target of a problem at points [N, D], which hold all its numbers in float64.

    Attributes:
      problem: with its rows shared among the devices.
      refusal: why XLA cannot compile the target, or None if it can.
      dtype: of the log-target.
      num_evaluations: made so far, with those that only fill a block.
    """

    def __init__(self, problem: Problem, devices: Devices) -> None:
        self.problem, self.num_evaluations = problem, 0
        self.start = start_point(problem)
        self.refusal = "the target calls Python" if problem.density.calls_python else None
        if self.refusal is None:
            self._block = _BLOCK
            self._strict = self._lenient = self._in_blocks(problem.density, jit_compile=True)
            try:
                self._strict(self.start[:0])
            except tf.errors.OpError as error:
                self.refusal = error.message
        if not devices.supports_xla:
            self.problem = problem = copy.copy(problem)
            problem.density = devices.spread(problem.density, self.refusal is None)
        if self.refusal is not None:
            self._block = 1
            self._strict, self._lenient = map(
                self._any, [problem.density, problem.density.lenient()]
            )
        elif not devices.supports_xla:
            self._block = _SHARED_BLOCK
            self._strict = self._lenient = self._in_blocks(problem.density, jit_compile=False)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log-targets, [N]. The user's exceptions come through."""
        self.count(points)
        return self._strict(points)

    def attempt(self, points: np.ndarray) -> np.ndarray:
        """The same, but NaN where the target raises, as it may where only a scout would go."""
        self.count(points)
        try:
            return self._lenient(points)
        except tf.errors.OpError as error:
            if self.problem.density.calls_python or not _is_about_values(error):
                raise
        if len(points) == 1:
            return np.array([np.nan])
        return np.concatenate([self.attempt(half) for half in np.array_split(points, 2)])

    def count(self, points: np.ndarray) -> None:
        self.num_evaluations += -(-len(points) // self._block) * self._block

    def confirms(
        self, points: np.ndarray, levels: np.ndarray, tolerance: float, attempt: Any = None
    ) -> bool:
        """Whether stored log-targets can be this target's. A random target cannot be told.

        These evaluations are not counted, so that a resumed run reports what an unbroken one does.
        """
        counted, attempt = self.num_evaluations, attempt or self.attempt
        first = attempt(points)
        same = np.allclose(_finite(first), _finite(levels), rtol=tolerance, atol=tolerance)
        same = same or not np.array_equal(first, attempt(points), equal_nan=True)
        self.num_evaluations = counted
        return same

    def to_state(self, points: Any) -> State:
        """Unconstrained parts, [N, event...]."""
        return states.from_vector(tf.convert_to_tensor(points), self.problem.start, 0)

    def _at_points(self, density: Density, points: tf.Tensor) -> tf.Tensor:
        values = density.at_rows(self.to_state(points))
        self.dtype = values.dtype
        return tf.cast(values, tf.float64)

    def _any(self, density: Density) -> Callable[[np.ndarray], np.ndarray]:
        if density.in_numpy:
            self.dtype = tf.float64
            return lambda points: density.at_points(points) if len(points) else np.empty(0)
        graph = xla.function(lambda points: self._at_points(density, points)).get_concrete_function(
            tf.TensorSpec([None, self.start.shape[1]], tf.float64)
        )
        return lambda points: graph(tf.constant(points)).numpy() if len(points) else np.empty(0)

    def _in_blocks(self, density: Density, jit_compile: bool) -> Callable[[np.ndarray], np.ndarray]:
        block, dimension = self._block, self.start.shape[1]
        capacity = max(min(_CAPACITY, 2**18 // dimension) // block, 1) * block

        def evaluate(blocks: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
            return tf.while_loop(
                lambda i, _: i < count,
                lambda i, values: (i + 1, values.write(i, self._at_points(density, blocks[i]))),
                (0, tf.TensorArray(tf.float64, capacity // block, element_shape=[block])),
                parallel_iterations=1,
            )[1].stack()

        graph = xla.function(evaluate, jit_compile).get_concrete_function(
            tf.TensorSpec([capacity // block, block, dimension], tf.float64),
            tf.TensorSpec([], tf.int32),
        )
        padded = np.empty((capacity, dimension))

        def call(points: np.ndarray) -> np.ndarray:
            if len(points) > capacity:
                return np.concatenate([call(x) for x in np.split(points, [capacity])])
            padded[: len(points)], padded[len(points) : len(points) + block] = points, self.start
            blocks = tf.constant(padded.reshape(-1, block, dimension))
            values = graph(blocks, tf.constant(-(-len(points) // block)))
            return values.numpy().ravel()[: len(points)]

        return call


def start_point(problem: Problem) -> np.ndarray:
    """[1, D]"""
    return states.to_points(tf.nest.map_structure(lambda x: x[tf.newaxis], problem.start))


def _is_about_values(error: tf.errors.OpError) -> bool:
    """A failed assertion or a callback's exception, as against a lost worker or a full memory."""
    return isinstance(error, tf.errors.InvalidArgumentError | tf.errors.UnknownError)


def _finite(levels: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(levels), levels, -np.inf)
