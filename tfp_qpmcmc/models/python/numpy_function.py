"""Targets written in NumPy, SciPy or plain Python."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.python.arguments import Arguments
from tfp_qpmcmc.models.python.black_box import BlackBox, Points
from tfp_qpmcmc.models.python.callbacks import Callbacks
from tfp_qpmcmc.models.python.calls import Calls
from tfp_qpmcmc.models.python.pools import Workers


class NumpyDensity(Density):
    """A log-density of NumPy arrays, called back from the TensorFlow graph. It is float64.

    Attributes:
      arguments: how the function takes a state.
      callbacks: by which a graph calls it.
    """

    def __init__(self, box: BlackBox, pool: Any) -> None:
        self.arguments = Arguments(box)
        self._box, self._pool = box, pool
        self._lenient = False
        self.callbacks, self._calls = Callbacks(), Calls(box.vectorized)
        # One for each open session, after the one that serves outside them. Copies share the list.
        self._evaluators = [self._new_evaluator()]

    @property
    def __signature__(self) -> inspect.Signature:
        """Tells the kernel whether to pass a state's parts, or the whole state."""
        return self.arguments.signature

    def __call__(self, *parts: Any, **named_parts: Any) -> tf.Tensor:
        state = states.as_tensors(named_parts or (parts[0] if len(parts) == 1 else parts))
        return self.at_rows(tf.nest.map_structure(lambda part: part[tf.newaxis], state))[0]

    @property
    def calls_python(self) -> bool:
        return True

    @property
    def calls(self) -> Calls:
        return self._calls

    def check(self, state: State) -> None:
        self.arguments.points(tf.nest.map_structure(lambda part: part[tf.newaxis], state))

    def at_rows(self, rows: State) -> tf.Tensor:
        """The log-density of each row, [N], in a single callback."""
        points = self.arguments.points(rows)
        parts, layout = tf.nest.flatten(points), tf.nest.map_structure(lambda _: None, points)

        def evaluate(*arrays: np.ndarray) -> np.ndarray:
            return self._evaluate(tf.nest.pack_sequence_as(layout, arrays))

        if tf.executing_eagerly():
            return tf.constant(evaluate(*map(np.asarray, parts)))
        values = tf.numpy_function(self.callbacks.guarded(evaluate), parts, tf.float64)
        return tf.ensure_shape(values, parts[0].shape[:1])

    def at_arrays(self, rows: State) -> np.ndarray:
        """`at_rows` for NumPy arrays."""
        return self._evaluate(self.arguments.points(rows))

    def prepared_by(self, prepare: Callable[[State], State]) -> "NumpyDensity":
        """The function of `prepare(rows)`."""
        prepared = copy.copy(self)
        prepared.arguments = Arguments(self._box, prepare)
        return prepared

    def lenient(self) -> "NumpyDensity":
        lenient = copy.copy(self)
        lenient._lenient = True
        return lenient

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        # Each run sends its workers the data anew, which may have changed since the last.
        nested = len(self._evaluators) > 1
        if not nested:
            self._calls.example = None
        self._evaluators.append(self._evaluators[-1] if nested else self._new_evaluator())
        try:
            with self.callbacks.session():
                yield
        finally:
            self._evaluators.pop()

    def _evaluate(self, points: Points) -> np.ndarray:
        if not points.size:
            return np.zeros(0)
        evaluator = self._evaluators[-1]
        outcomes = evaluator.evaluate(points, self._lenient, self.callbacks.check_in)
        self._calls.num_workers = evaluator.num_workers
        return self._calls.note(outcomes)

    def _new_evaluator(self) -> BlackBox | Workers:
        return self._box if self._pool is None else Workers(self._box, self._pool)


def from_numpy(
    log_density: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorized: bool = False,
    pool: Any = None,
) -> NumpyDensity:
    """Makes a target of a log-density that is written in NumPy, SciPy or plain Python.

    Args:
      log_density: takes one chain's state, or its parts, and returns one number. Extras may
        follow it in a tuple, and become `run.blobs`.
      args, kwargs: data, passed after the state: `log_density(theta, *args, **kwargs)`.
      vectorized: whether it takes many states at once, [rows, ...], and returns [rows].
      pool: shares the points among workers. Anything with `map` will do: a pool of
        `multiprocessing`, `concurrent.futures` or MPI, or a Dask client or its executor.
    """
    if not callable(log_density):
        raise TypeError(f"`log_density` must be callable, but got {log_density!r}.")
    if not isinstance(args, tuple | list | None):
        raise TypeError(
            f"`args` must be a tuple, but got {type(args).__name__}. Write `args=(data,)`."
        )
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"`kwargs` must be a dict, but got {type(kwargs).__name__}.")
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"`vectorized` must be True or False, but got {vectorized!r}.")
    if pool is not None and (isinstance(pool, type) or not callable(getattr(pool, "map", None))):
        raise TypeError(
            f"`pool` must have a `map` method, as `multiprocessing.Pool(4)` does, but got {pool!r}."
        )
    box = BlackBox(log_density, tuple(args or ()), dict(kwargs or {}), bool(vectorized))
    return NumpyDensity(box, pool)
