"""Graphs that take NumPy points [N, D] for any N, and are traced once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states, xla
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.problem import Problem

_CAPACITY = 1024  # Rows a call. XLA compiles for one shape, and loops over blocks within it.

OfPoints = Callable[[np.ndarray], Any]


def of_any_size(fn: Callable[[tf.Tensor], Any], dimension: int) -> OfPoints:
    """`fn` without XLA. It returns a tensor, or a list of them."""
    graph = xla.function(fn).get_concrete_function(tf.TensorSpec([None, dimension], tf.float64))

    def call(points: np.ndarray) -> Any:
        result = graph(tf.constant(points))
        return [x.numpy() for x in result] if isinstance(result, list) else result.numpy()

    return call


def constrain(problem: Problem) -> OfPoints:
    """Gives the list of the user's parts, [N, event...]."""
    to_users = problem.coordinates.constrain if problem.coordinates else lambda rows: rows
    return _of_rows(lambda rows: tf.nest.flatten(to_users(rows)), problem)


def log_jacobian(problem: Problem) -> OfPoints:
    """Gives that of the problem's coordinates, [N]."""
    assert problem.coordinates is not None
    return _of_rows(problem.coordinates.log_jacobian, problem)


def _of_rows(fn: Callable[[State], Any], problem: Problem) -> OfPoints:
    return of_any_size(lambda x: fn(states.from_vector(x, problem.start, 0)), len(problem.angles))


def in_blocks(
    fn: Callable[[tf.Tensor], tf.Tensor], filler: np.ndarray, block: int, jit_compile: bool
) -> OfPoints:
    """`fn`, which gives float64 values, at `block` rows at once. `filler`, [1, D], pads them."""
    dimension = filler.shape[1]
    capacity = max(min(_CAPACITY, 2**18 // dimension) // block, 1) * block

    def evaluate(blocks: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        return tf.while_loop(
            lambda i, _: i < count,
            lambda i, values: (i + 1, values.write(i, fn(blocks[i]))),
            (0, tf.TensorArray(tf.float64, capacity // block, element_shape=[block])),
            parallel_iterations=1,
        )[1].stack()

    graph = xla.function(evaluate, jit_compile).get_concrete_function(
        tf.TensorSpec([capacity // block, block, dimension], tf.float64),
        tf.TensorSpec([], tf.int32),
    )
    padded = np.empty((capacity, dimension))

    def once(points: np.ndarray) -> np.ndarray:
        padded[: len(points)], padded[len(points) : len(points) + block] = points, filler
        blocks = tf.constant(padded.reshape(-1, block, dimension))
        values = graph(blocks, tf.constant(-(-len(points) // block)))
        return values.numpy().ravel()[: len(points)]

    return lambda points: np.concatenate(
        [once(x) for x in np.split(points, range(capacity, len(points), capacity))]
    )
