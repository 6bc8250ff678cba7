"""Fitting a state to the parameters of a Python function that also takes data."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any

import numpy as np
import tensorflow as tf
import tree

from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.python.black_box import BlackBox, Points

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


class Arguments:
    """The parameters of a black box that `args` and `kwargs` leave for the state.

    Args:
      prepare: makes the rows that the function gets from those of the state.

    Attributes:
      has_data: whether there are `args` or `kwargs`.
    """

    def __init__(self, box: BlackBox, prepare: Callable[[State], State] = lambda x: x) -> None:
        self._box, self._prepare = box, prepare
        self._takes: dict[tuple[Any, ...], bool] = {}
        self.has_data = bool(box.args or box.kwargs)
        try:
            self._full = inspect.signature(box.log_density)
        except ValueError:  # Some built-in callables have no signature.
            self._full = inspect.signature(lambda *parts, **named_parts: None)
        self._positional = [x for x in self._full.parameters.values() if x.kind in _POSITIONAL]

    @property
    def signature(self) -> inspect.Signature:
        """That of the function without its data."""
        if not self.has_data:
            return self._full
        count = next((n for n in range(1, len(self._positional) + 1) if self.takes(n)), None)
        return self._full if count is None else inspect.Signature(self._positional[:count])

    @property
    def needs_one(self) -> bool:
        """Whether the function needs exactly one argument for the state, as emcee's do."""
        kinds = [x.kind for x in self._full.parameters.values()]
        if Parameter.VAR_POSITIONAL in kinds and not (self._positional and self._box.args):
            return False
        return self.takes(1) and self._positional[0].default is Parameter.empty

    def numbers_with_defaults(self, count: int) -> list[str]:
        """The second to `count`th parameters, if a single number is the default of each."""
        later = self._positional[1:count]
        are_numbers = all(isinstance(x.default, numbers.Real) for x in later)
        return [x.name for x in later] if are_numbers and not self.has_data else []

    def takes(self, count: int, names: Any = ()) -> bool:
        """Whether the function can be called with `count` parts by position, and `names`."""
        key = count, *names
        if key not in self._takes:
            self._takes[key] = self._binds(count, names)
        return self._takes[key]

    def _binds(self, count: int, names: Any) -> bool:
        try:
            self._full.bind(
                *range(count), *self._box.args, **dict.fromkeys(names), **self._box.kwargs
            )
        except TypeError:
            return False
        return True

    def points(self, rows: State) -> Points:
        """An argument for each part of `rows` if the function takes that, or else one for all."""
        rows = self._prepare(rows)
        if isinstance(rows, Mapping):
            first = [x.name for x in self._positional[: len(rows)]]
            if set(first) == set(rows) and self.takes(len(rows)):
                return Points(tuple(_stacked(rows[name]) for name in first), {})
            if not self._box.args and self.takes(0, rows):
                return Points((), _stacked(dict(rows)))
        elif tf.nest.is_nested(rows) and self.takes(len(rows)):
            return Points(_stacked(tuple(rows)), {})
        if self.takes(1):
            return Points((_stacked(rows),), {})
        parts = f"{len(rows)} parts" if tf.nest.is_nested(rows) else "one part"
        raise TypeError(
            f"The state has {f'the keys {list(rows)}' if isinstance(rows, Mapping) else parts}, "
            f"with {len(self._box.args)} `args` and {len(self._box.kwargs)} `kwargs` to follow it, "
            f"but the function takes ({', '.join(self._full.parameters)}). Give it one argument "
            "for each part, or one for the whole state, and pass its data as "
            "`qp.from_numpy(log_density, args=(x, y))`."
        )


def _stacked(rows: State) -> State:
    """Each list of single numbers as one vector, on which NumPy can do arithmetic."""

    def stack(x: Any) -> Any:
        if not (isinstance(x, list) and x and not any(map(tree.is_nested, x))):
            return None
        alike = all(len(part.shape) == 1 and part.dtype == x[0].dtype for part in x)
        return (tf if tf.is_tensor(x[0]) else np).stack(x, axis=1) if alike else None

    return rows if isinstance(rows, np.ndarray) else tree.traverse(stack, rows)
