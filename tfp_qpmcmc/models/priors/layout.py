"""The structure of a prior: which entries are sampled, which are fixed, and how they are passed."""

import collections
import functools
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.python.numpy_function import NumpyDensity
from tfp_qpmcmc.models.tensorflow_function import TracedDensity, scalar_log_prob

Path = tuple[Any, ...]


class Layout:
    """The entries of a prior. The state has its structure, less the fixed ones.

    Attributes:
      entries, fixed: by their paths, in the order of `tf.nest.flatten`.
    """

    def __init__(self, prior: Any) -> None:
        self._prior = prior
        found = dict(_entries(prior, ()))
        self.fixed = {path: _number(path, x) for path, x in found.items() if _is_number(x)}
        self.entries = {path: x for path, x in found.items() if path not in self.fixed}
        if not self.entries:
            raise ValueError(f"`prior` must hold a distribution to sample, but got {prior!r}.")

    def state(self, values: list[State]) -> State:
        """From a value for each of `entries`."""
        return _filled(self._prior, (), dict(zip(self.entries, values, strict=True)))

    def completed(self, state: State, examples: list[State], fix: Callable[[Any], Any]) -> State:
        """With `fix` of each fixed number. `examples` show the structure of each entry's value."""
        if not self.fixed:
            return state
        values = tf.nest.pack_sequence_as(examples, tf.nest.flatten(state))
        fixed = {path: fix(number) for path, number in self.fixed.items()}
        return _filled(self._prior, (), dict(zip(self.entries, values, strict=True)) | fixed)

    def values_in(self, state: State) -> list[State]:
        """The value of each of `entries` in a user's state, which may hold the fixed ones too."""

        def find(node: Any, given: Any, path: Path) -> Iterator[State]:
            if path in self.entries:
                yield given
                return
            children = _children(node)
            sampled = [
                k for k in children if any(x[: len(path) + 1] == (*path, k) for x in self.entries)
            ]
            named = given._asdict() if hasattr(given, "_asdict") else given
            if not isinstance(named, Mapping) and not isinstance(node, Mapping):
                items = list(given) if tf.nest.is_nested(given) or np.ndim(given) else [given]
                keys = list(children) if len(items) == len(children) else sampled
                named = dict(zip(keys, items, strict=False)) if len(items) == len(keys) else None
            if not (isinstance(named, Mapping) and set(sampled) <= set(named) <= set(children)):
                raise ValueError(
                    f"A start must have the structure of the prior, with a value for each of "
                    f"{[name_of((*path, key)) for key in sampled]}, but got {given!r}."
                )
            for key in sampled:
                yield from find(children[key], named[key], (*path, key))

        return list(find(self._prior, state, ()))


def name_of(path: Path) -> str:
    """As `states.flat_names` has it."""
    name = ".".join(map(str, path))
    return name if name and not name[0].isdigit() else f"x{name}"


def likelihood_of(
    target: Any, layout: Layout, examples: list[State], names: list[str], real: np.dtype
) -> Density:
    """`target` as a function of the state, with the fixed numbers put in their places.

    Args:
      examples: a value of each entry.
      names: of the parts of the state.
      real: the dtype of a fixed float.
    """
    whole = layout.completed(layout.state(examples), examples, np.asarray)
    is_numpy = isinstance(target, NumpyDensity)
    keys = _keys(whole, names, _parameters(target))

    def arranged(state: State, fix: Callable[[Any], Any]) -> State:
        state = layout.completed(state, examples, fix)
        return state if keys is None else dict(zip(keys, state, strict=True))

    if not is_numpy:

        def as_tensor(number: Any) -> Any:
            if np.asarray(number).dtype.kind == "f":
                return tf.constant(np.asarray(number, real))
            return number  # A Python integer takes on the dtype of whatever it meets.

        return TracedDensity(lambda state: scalar_log_prob(target, arranged(state, as_tensor)))

    is_vector = (
        keys is None
        and type(whole) in (list, tuple)
        and not any(tf.nest.is_nested(x) or np.ndim(x) for x in whole)
        and target.arguments.needs_one
        and not target.arguments.numbers_with_defaults(len(whole))
    )

    def prepare(rows: State) -> State:
        first = tf.nest.flatten(rows)[0]
        if isinstance(first, np.ndarray):
            rows = arranged(rows, lambda x: np.full((len(first), *np.shape(x)), x))
            return np.stack(rows, axis=1) if is_vector else rows
        size = states.shape_of(first)[0]
        rows = arranged(rows, lambda x: tf.broadcast_to(np.asarray(x), [size, *np.shape(x)]))
        if not is_vector:
            return rows
        dtype = np.result_type(*(x.dtype.as_numpy_dtype for x in rows))
        return tf.stack([tf.cast(x, dtype) for x in rows], axis=1)

    return target.prepared_by(prepare)


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:  # Some built-in callables have no signature.
        return {}


def _keys(whole: State, names: list[str], parameters: dict[str, Any]) -> list[str] | None:
    """The names by which to pass a sequence's parts, if they are the function's own."""
    if isinstance(whole, Mapping):
        first = next(iter(parameters), None)
        takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
        # Otherwise the whole dict would be passed in the place of the first.
        if first in whole and not takes_any and (extra := set(whole) - set(parameters)):
            raise TypeError(
                f"The prior names {', '.join(sorted(map(str, extra)))}, but the likelihood takes "
                f"({', '.join(parameters)}). Give the prior an entry for each of its parameters, "
                "and no others."
            )
        return None
    if not tf.nest.is_nested(whole):
        return None
    keys = list(getattr(whole, "_fields", names))
    is_own = len(keys) == len(whole) and set(keys) == set(list(parameters)[: len(keys)])
    return keys if is_own and keys != list(parameters)[: len(keys)] else None


def _children(node: Any) -> dict[Any, Any]:
    if isinstance(node, Mapping):
        return {key: node[key] for key in sorted(node)}
    return node._asdict() if hasattr(node, "_asdict") else dict(enumerate(node))


def _entries(node: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    if not isinstance(node, Mapping | list | tuple):
        yield path, node
        return
    if type(node) in (list, tuple) and node and all(map(_is_number, node)):
        raise TypeError(
            f"The prior of {name_of(path)} is {node!r}, which could be a range or a fixed vector. "
            "Write `scipy.stats.uniform(low, high - low)` for the one, and an array for the other."
        )
    for key, child in _children(node).items():
        yield from _entries(child, (*path, key))


def _is_number(x: Any) -> bool:
    is_array = isinstance(x, np.ndarray | np.generic | tf.Tensor)
    return np.asarray(x).dtype.kind in "fiub" if is_array else isinstance(x, numbers.Real)


def _number(path: Path, x: Any) -> Any:
    if np.isnan(np.asarray(x, np.float64)).any():
        raise ValueError(f"The prior fixes {name_of(path)} at {x}. Give it a number.")
    return x if isinstance(x, int | float) else np.array(x)


def _filled(node: Any, path: Path, values: dict[Path, Any]) -> State:
    """`node` with `values` for its entries, and without those that have none."""
    if not isinstance(node, Mapping | list | tuple):
        return values.get(path)
    children = _children(node)
    filled = {key: _filled(child, (*path, key), values) for key, child in children.items()}
    kept = {key: x for key, x in filled.items() if x is not None}
    if not kept:
        return None
    if isinstance(node, Mapping):
        return {key: kept[key] for key in node if key in kept}
    if hasattr(node, "_fields"):
        is_whole = len(kept) == len(children)
        return (type(node) if is_whole else _without(type(node), tuple(kept)))(**kept)
    return (list if isinstance(node, list) else tuple)(kept.values())


@functools.cache
def _without(kind: type, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(kind.__name__, fields)
