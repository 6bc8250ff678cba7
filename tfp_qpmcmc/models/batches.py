"""Functions of NumPy points [N, D] for any N. What they need of TensorFlow is traced once."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states, xla
from tfp_qpmcmc.core.releasable import releasable
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.python.numpy_function import NumpyDensity
from tfp_qpmcmc.models.unconstrained import Coordinates, Unconstrained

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
    if (coordinates := problem.coordinates) is not None:
        return _of_rows(lambda rows: tf.nest.flatten(coordinates.constrain(rows)), problem)
    parts = [np.asarray(part) for part in tf.nest.flatten(problem.start)]
    ends = np.cumsum([part.size for part in parts]).tolist()
    return lambda points: [
        points[:, end - x.size : end].astype(x.dtype).reshape(len(points), *x.shape)
        for x, end in zip(parts, ends, strict=True)
    ]


def in_python(problem: Problem) -> tuple[OfPoints, OfPoints] | None:
    """The strict and the lenient log-target, [N], if Python can call them itself.

    A graph's callback runs on another thread, and each exchange with it takes up to a millisecond.
    """
    density, model, coordinates = problem.density, problem.model, problem.coordinates
    if density.in_numpy:
        return density.at_points, density.lenient().at_points
    if not (isinstance(model, NumpyDensity) and isinstance(density, NumpyDensity | Unconstrained)):
        return None
    prepare = constrain(problem) if coordinates is None else _with_jacobian(problem, coordinates)

    def evaluate(function: NumpyDensity, points: np.ndarray) -> np.ndarray:
        parts = prepare(points)
        log_jacobian = 0.0 if coordinates is None else parts.pop()
        values = function.at_arrays(tf.nest.pack_sequence_as(problem.template, parts))
        with np.errstate(invalid="ignore"):
            return values + log_jacobian

    return functools.partial(evaluate, model), functools.partial(evaluate, model.lenient())


def log_jacobian(problem: Problem) -> OfPoints:
    """Gives that of the problem's coordinates, [N]."""
    assert problem.coordinates is not None
    return _of_rows(problem.coordinates.log_jacobian, problem)


def _with_jacobian(problem: Problem, coordinates: Coordinates) -> OfPoints:
    return _of_rows(
        lambda x: [*tf.nest.flatten(coordinates.constrain(x)), coordinates.log_jacobian(x)], problem
    )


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
    call = releasable(graph) if jit_compile else graph
    padded = np.empty((capacity, dimension))

    def once(points: np.ndarray) -> np.ndarray:
        padded[: len(points)], padded[len(points) : len(points) + block] = points, filler
        blocks = tf.constant(padded.reshape(-1, block, dimension))
        values = call(blocks, tf.constant(-(-len(points) // block)))
        return np.ravel(values)[: len(points)]

    return lambda points: np.concatenate(
        [once(x) for x in np.split(points, range(capacity, len(points), capacity))]
    )
