"""Calling a user's Python function at many points. Workers import this, so it has no TensorFlow."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tree

from tfp_qpmcmc.core.errors import SamplingWarning


class Points(NamedTuple):
    """The arguments that carry the state. Each is an array [N, event...], or a nest of them."""

    positional: tuple[Any, ...]
    named: dict[str, Any]

    @property
    def size(self) -> int:
        return len(tree.flatten(self)[0])

    def take(self, rows: int | slice) -> "Points":
        """Copies, since the function may write to its arguments."""
        return tree.map_structure(lambda part: part[rows].copy(), self)

    def __str__(self) -> str:
        with np.printoptions(floatmode="unique", threshold=100):
            words = [*map(repr, self.positional), *(f"{k}={x!r}" for k, x in self.named.items())]
        return ", ".join(words)


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """A log-density in Python, with the data that follows the state in each call."""

    log_density: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    vectorized: bool

    def evaluate(
        self, points: Points, lenient: bool, check_in: Callable[[], None] = lambda: None
    ) -> np.ndarray:
        """The float64 log-densities, [N].

        Args:
          points: at least one.
          lenient: gives NaN where the function raises, in place of its exception.
          check_in: is called between points, and may raise to stop the work.
        """
        if self.vectorized:
            return self._all_at_once(points, lenient)
        values = np.empty(points.size)
        count, names = len(points.positional), list(points.named)
        columns = [_rows(x, len(values)) for x in (*points.positional, *points.named.values())]
        for index, row in enumerate(zip(*columns, strict=True)):
            check_in()
            named = dict(zip(names, row[count:], strict=True)) if names else {}
            try:
                value = self.log_density(*row[:count], *self.args, **named, **self.kwargs)
            except Exception as error:
                if not lenient:
                    add_note(error, _where(error, points.take(index)))
                    raise
                value = np.nan
            values[index] = value if isinstance(value, float) else _numbers(value, None)[0]
        return values

    def _all_at_once(self, points: Points, lenient: bool) -> np.ndarray:
        size, (positional, named) = points.size, points.take(slice(None))
        try:
            values = self.log_density(*positional, *self.args, **named, **self.kwargs)
        except Exception as error:
            if not lenient:
                add_note(error, f"The log-density raised this at the {size} rows of {points}.")
                raise
            if size == 1:
                return np.array([np.nan])
            # The call gave no values, and only smaller ones can tell which rows are at fault.
            halves = slice(size // 2), slice(size // 2, None)
            return np.concatenate([self._all_at_once(points.take(x), lenient) for x in halves])
        return _numbers(values, size)


def add_note(error: BaseException, note: str) -> None:
    """Adds a line to what Python prints for `error`, whose type and message stay the same."""
    vars(error).setdefault("__notes__", []).append(note)
    if sys.version_info < (3, 11):  # It does not print notes.
        warnings.warn(note, SamplingWarning, stacklevel=2)


def _where(error: Exception, point: Points) -> str:
    note = f"The log-density raised this at {point}."
    lone = len(point.positional) == 1 and isinstance(point.positional[0], np.generic)
    if lone and isinstance(error, IndexError | TypeError):
        note += " If it expects a vector of one number, start from `np.array([value])`."
    return note


def _rows(argument: Any, size: int) -> Iterable[Any]:
    if isinstance(argument, np.ndarray):
        return argument.copy()
    return (Points((argument,), {}).take(index).positional[0] for index in range(size))


def _numbers(value: Any, num_rows: int | None) -> np.ndarray:
    """What the function returned for `num_rows` rows, or for one point if that is None."""
    if isinstance(value, tuple) and len(value) > 1:
        raise TypeError(
            f"The log-density must return nothing else, but returned a tuple of {len(value)} "
            "values. If the others are extras, like emcee's blobs, pass "
            "`lambda *args: log_density(*args)[0]`, and compute them from the draws afterwards."
        )
    # A masked value is invalid, whatever number lies under the mask.
    array = np.asarray(value.astype(float).filled(np.nan) if np.ma.isMA(value) else value)
    if array.dtype.kind not in "fiub" and not all(
        hasattr(x, "__float__") and not np.iscomplexobj(x) and not isinstance(x, str)
        for x in array.flat
    ):
        raise TypeError(
            f"The log-density must return real numbers, but returned {value!r}. "
            "Return `-np.inf` for an impossible point."
        )
    if num_rows is None and array.size != 1:
        raise ValueError(
            f"The log-density must return one number, but returned shape {array.shape}. Sum it."
        )
    if num_rows is not None and array.squeeze().shape != ((num_rows,) if num_rows > 1 else ()):
        raise ValueError(
            "With `vectorized=True` the log-density must return one number for each row, shape "
            f"({num_rows},), but returned shape {array.shape}. Sum over all axes but the first."
        )
    return array.astype(np.float64).reshape(-1)
