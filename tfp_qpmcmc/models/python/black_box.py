"""Calling a user's Python function at many points. Workers import this, so it has no TensorFlow."""

import copy
import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tree

from tfp_qpmcmc.core.errors import SamplingWarning

# The extras are what follows the value in a tuple. Without any, the field is false.
OUTCOME = np.dtype([("value", np.float64), ("raised", bool), ("extras", object)], align=True)


class Points(NamedTuple):
    """The arguments that carry the state. Each is an array [N, event...], or a nest of them."""

    positional: tuple[Any, ...]
    named: dict[str, Any]

    @property
    def size(self) -> int:
        return len(self.positional[0] if self._is_flat else tree.flatten(self)[0])

    @property
    def _is_flat(self) -> bool:
        """Walking a nest takes longer than many a function does."""
        return not self.named and all(type(part) is np.ndarray for part in self.positional)

    def take(self, rows: int | slice) -> "Points":
        """Copies, since the function may write to its arguments."""
        if self._is_flat:
            return Points(tuple(part[rows].copy() for part in self.positional), {})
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
    num_workers = 1

    def evaluate(
        self, points: Points, lenient: bool, check_in: Callable[[], None] = lambda: None
    ) -> np.ndarray:
        """An `OUTCOME` for each point, [N].

        Args:
          points: at least one.
          lenient: gives NaN at all points of a call that raises, in place of its exception.
          check_in: is called between points, and may raise to stop the work.
        """
        if self.vectorized:
            return self._all_at_once(points, lenient)
        outcomes = np.zeros(points.size, OUTCOME)
        values = outcomes["value"]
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
                value, outcomes["raised"][index] = np.nan, True
            if isinstance(value, tuple) and value:
                value, outcomes["extras"][index] = value[0], _copies(value[1:])
            values[index] = value if isinstance(value, float) else _numbers(value, None)[0]
        return outcomes

    def _all_at_once(self, points: Points, lenient: bool) -> np.ndarray:
        size, (positional, named) = points.size, points.take(slice(None))
        outcomes = np.zeros(size, OUTCOME)
        try:
            values = self.log_density(*positional, *self.args, **named, **self.kwargs)
        except Exception as error:
            if not lenient:
                add_note(error, f"The log-density raised this at the {size} rows of {points}.")
                raise
            outcomes["value"], outcomes["raised"] = np.nan, True
            return outcomes
        values, extras = _with_extras(values, size)
        outcomes["value"] = _numbers(values, size)
        if extras:
            outcomes["extras"] = np.fromiter(extras, object, size)
        return outcomes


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


def _copies(extras: tuple) -> tuple:
    """The function may write to the same array or dict in its next call."""
    return tuple(x if isinstance(x, float) else copy.deepcopy(x) for x in extras)


def _with_extras(result: Any, size: int) -> tuple[Any, list[tuple]]:
    """The values and each row's extras, from a tuple of columns or from emcee's list of rows."""
    if isinstance(result, list) and any(isinstance(row, tuple) for row in result):
        rows = [row if isinstance(row, tuple) else (row,) for row in result]
        return [row[0] for row in rows], [_copies(row[1:]) for row in rows]
    if not (isinstance(result, tuple) and result):
        return result, []
    return result[0], list(zip(*(_by_row(x, size) for x in _copies(result[1:])), strict=True))


def _by_row(extra: Any, size: int) -> Iterable[Any]:
    if isinstance(extra, Mapping) and extra:
        columns = [_by_row(x, size) for x in extra.values()]
        return (dict(zip(extra, row, strict=True)) for row in zip(*columns, strict=True))
    if not isinstance(extra, list) and np.shape(extra)[:1] == (size,):
        return np.asarray(extra)
    if not (isinstance(extra, list) and len(extra) == size):
        raise ValueError(
            "With `vectorized=True` each extra after the log-density must have a row for each "
            f"point, shape ({size}, ...), but one has shape {np.shape(extra)}."
        )
    return extra


def _numbers(value: Any, num_rows: int | None) -> np.ndarray:
    """What the function returned for `num_rows` rows, or for one point if that is None."""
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
