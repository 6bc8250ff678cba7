"""Running a chain in compiled chunks, with a progress bar, Ctrl-C and resuming."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import rng, xla
from tfp_qpmcmc.core.errors import warn
from tfp_qpmcmc.runner.store import Progress, Store

# Maps the carry and the step's int64 number to a new carry and {stream: {field: tensor}}.
Step = Callable[[Any, tf.Tensor], tuple[Any, dict[str, dict[str, tf.Tensor]]]]

_CHUNK_SECONDS = 0.5
_CHUNK_BYTES = 2**21


def choose_seed(seed: Any, store: Store) -> list[int]:
    """The seed as two integers. With none given, a resumed run keeps the one it drew."""
    if seed is None:
        seed = store.stored("seed", np.random.default_rng().integers(2**31, size=2))
    return rng.as_seed(seed).numpy().tolist()


def progress_bar(total: int | None, done: int, unit: str, show: bool) -> Any:
    """A tqdm bar for terminals and notebooks alike."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A notebook without widgets gets the text bar.
        from tqdm.auto import tqdm

    return tqdm(
        total=total, initial=done, unit=unit, unit_scale=(total or 10_000) > 9999, disable=not show
    )


class Runner:
    """Takes steps in chunks, each one call of a function that is traced once.

    Chunk lengths follow the clock. A step must therefore take its randomness from its number,
    and then the draws do not depend on where the chunks end.

    Args:
      step: one step.
      carry: the start.
      jit_compile: whether to use XLA.
      agree: gives all workers one value of an integer, the smallest.
    """

    def __init__(
        self,
        step: Step,
        carry: Any,
        jit_compile: bool,
        agree: Callable[[int], int] = int,
    ) -> None:
        self._progress = Progress(0, carry, {})
        self._agree = agree
        self._store = Store()
        # Traced by itself first, to learn what it records.
        traced = xla.function(step, jit_compile).get_concrete_function(
            carry, tf.TensorSpec([], tf.int64)
        )
        records = tf.nest.map_structure(tf.TensorSpec.from_tensor, traced.structured_outputs[1])
        self._dtypes = {
            stream: np.dtype(
                [
                    (name, np.dtype(x.dtype.as_numpy_dtype).newbyteorder("<"), tuple(x.shape))
                    for name, x in sorted(fields.items())
                ]
            )
            for stream, fields in records.items()
        }
        record_bytes = sum(dtype.itemsize for dtype in self._dtypes.values())
        self._capacity = max(_CHUNK_BYTES // record_bytes, 1)
        self._lengths = dict.fromkeys(records, 1)
        self._chunk = _trace_chunk(traced, carry, records, self._capacity, jit_compile)
        self._advanced: Callable[[int], Any] = lambda steps: None

    @property
    def position(self) -> int:
        return self._progress.position

    @property
    def carry(self) -> Any:
        return self._progress.carry

    @carry.setter
    def carry(self, carry: Any) -> None:
        self._progress = self._progress._replace(carry=carry)

    def compile(self) -> None:
        """Takes no steps, which is enough for XLA to compile or to refuse."""
        self._chunk(self.carry, tf.constant(0, tf.int64), tf.constant(0))

    def start(self, store: Store, settings: dict[str, Any]) -> None:
        """Records to `store`, and resumes what it holds if the settings are the same."""
        self._store = store
        self._progress = store.start(settings, self.carry, self._agree(store.latest_position()))

    @contextlib.contextmanager
    def session(self, total: int, show: bool, unit: str, per_step: int = 1) -> Iterator[None]:
        """Shows progress towards step `total`, and turns Ctrl-C into an early end."""
        done = min(self.position, total)
        with progress_bar(total * per_step, done * per_step, unit, show) as bar:
            self._advanced = lambda steps: bar.update(steps * per_step)
            try:
                yield
            except KeyboardInterrupt:
                warn(
                    f"Interrupted after {self.position * per_step:,} of {total * per_step:,} "
                    f"{unit}s; the result holds what was drawn so far."
                )

    def advance_to(self, stop: int, stream: str) -> None:
        """Steps until `position` reaches `stop`, keeping the records of `stream`."""
        while self.position < stop:
            position, carry, counts = self._progress
            length = self._agree(min(self._lengths[stream], stop - position))
            began = time.perf_counter()
            carry, buffers = self._chunk(
                carry, tf.constant(position, tf.int64), tf.constant(length)
            )
            records = np.empty(length, self._dtypes[stream])
            for name, buffer in buffers[stream].items():
                records[name] = np.asarray(buffer)[:length]
            computed = time.perf_counter()

            counts = {**counts, stream: counts.get(stream, 0) + length}
            progress = Progress(position + length, carry, counts)
            self._store.save(progress, stream, records)
            self._progress = progress
            self._advanced(length)

            # Short enough to answer Ctrl-C, and long enough that saving costs little.
            seconds = max(_CHUNK_SECONDS, 20 * (time.perf_counter() - computed))
            fitting = int(length * seconds / (computed - began)) + 1
            self._lengths[stream] = min(fitting, 8 * self._lengths[stream], self._capacity)

    def records(self, stream: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A structured array of the records from `start` to `stop`, as far as they exist."""
        count = self._progress.counts.get(stream, 0)
        stop = count if stop is None else min(stop, count)
        return self._store.read(stream, self._dtypes[stream], min(start, stop), stop)


def _trace_chunk(step: Step, carry: Any, records: Any, capacity: int, jit_compile: bool) -> Any:
    def chunk(carry: Any, first: tf.Tensor, length: tf.Tensor) -> tuple[Any, Any]:
        def body(i: tf.Tensor, carry: Any, arrays: Any) -> tuple[Any, ...]:
            carry, record = step(carry, first + tf.cast(i, tf.int64))
            return i + 1, carry, tf.nest.map_structure(lambda a, x: a.write(i, x), arrays, record)

        arrays = tf.nest.map_structure(
            lambda spec: tf.TensorArray(spec.dtype, capacity, element_shape=spec.shape), records
        )
        _, carry, arrays = tf.while_loop(
            lambda i, *_: i < length, body, (0, carry, arrays), parallel_iterations=1
        )
        return carry, tf.nest.map_structure(lambda array: array.stack(), arrays)

    return xla.function(chunk, jit_compile).get_concrete_function(
        carry, tf.TensorSpec([], tf.int64), tf.TensorSpec([], tf.int32)
    )
