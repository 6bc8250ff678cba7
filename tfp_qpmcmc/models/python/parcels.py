"""Sending a black box to a pool's workers, with the right value of each global variable.

cloudpickle sends the functions of a script or notebook as they now are, with a copy of the globals
that they read. Those that the pool's initializer sets must be the worker's own instead. Functions
of other modules go by name, and see the worker's globals whatever this process has done to its own.
"""

import hashlib
import multiprocessing
import os
import pickle
import sys
import types
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from tfp_qpmcmc.models.python.black_box import BlackBox
from tfp_qpmcmc.models.python.global_names import (
    Name,
    literals,
    namespace,
    reachable,
    usage,
    values_of,
)

_SCRIPT = "__main__"
_MAX_NUMBERS = 2**24  # Of an array that are compared. It may map a file that is larger than memory.

_BOTH_MAY_HAVE_SET = (
    "The global `{}` differs between this process and the pool's workers, whose value is used "
    "because their initializer may have changed it. If you changed it here, make a new pool."
)
_ANOTHER_MAY_HAVE_SET = (
    "The global `{}` differs between this process and the pool's workers, and the value here is "
    "used. If the workers are meant to set their own, let it be None here, and set it in the "
    "`initializer` of the pool."
)
_NOT_SENT = (
    "The global `{}` differs between this process and the pool's workers, which use their own. "
    "If you changed it here, pass it in `args`, or set it in the `initializer` of the pool."
)


class _Rule(NamedTuple):
    """What a worker does if its own value of a global does not have this digest."""

    digest: bytes | None  # None is no value's.
    uses_own: bool
    warning: str = ""
    if_forked: bool = True  # Whether it holds for a worker that began as a copy of this process.


class Parcel(NamedTuple):
    contents: bytes
    rules: dict[Name, _Rule]

    @classmethod
    def pack(cls, box: BlackBox, pool: Any) -> "Parcel":
        # The copies of a script's functions share their globals, which this one leads to.
        handle = types.FunctionType((lambda: None).__code__, namespace(_SCRIPT))
        try:
            contents, sends_globals = cloudpickle.dumps((box, handle)), True
        except Exception:  # A global may be to blame, such as an open file.
            contents, sends_globals = _by_name((box, None)), False
        return cls(contents, _rules(box, pool, sends_globals))

    def unpack(self) -> tuple[BlackBox, list[str]]:
        """On a worker: the black box, and a warning for each global whose value is in doubt."""
        box, handle = pickle.loads(self.contents)
        warnings = []
        for name, own in values_of(self.rules).items():
            rule = self.rules[name]
            if (_is_forked() and not rule.if_forked) or (
                rule.digest is not None and rule.digest == _digest(own)
            ):
                continue
            if rule.uses_own and name[0] == _SCRIPT and handle is not None:
                handle.__globals__[name[1]] = own
            if rule.warning:
                warnings.append(rule.warning.format(".".join(name).removeprefix(f"{_SCRIPT}.")))
        return box, warnings


def _by_name(contents: Any) -> bytes:
    try:
        return pickle.dumps(contents)
    except Exception as error:
        raise TypeError(
            f"A pool's workers need the log-density and its `args` pickled, but: {error}. "
            "Open files and the like inside the function, or use a pool of threads."
        ) from error


def _rules(box: BlackBox, pool: Any, sends_globals: bool) -> dict[Name, _Rule]:
    """None is needed for a global that is sent, if nothing can have changed the worker's."""
    functions = reachable(box)
    # Only `multiprocessing`, `concurrent.futures` and their kin keep the initializer, privately.
    initializer, is_hidden = getattr(pool, "_initializer", None), not hasattr(pool, "_initializer")
    by_target, by_initializer = usage(functions), usage(reachable(initializer))
    by_others = usage(_script_functions() - functions)
    values, rules = values_of(by_target.read), {}
    for name in by_target.read:
        value, is_sent = values.get(name), sends_globals and name[0] == _SCRIPT
        if name not in values or name in by_initializer.assigned:
            rules[name] = _Rule(None, uses_own=True)
        elif by_initializer.may_change(name, value):
            warning = "" if _is_empty(value) else _BOTH_MAY_HAVE_SET
            rules[name] = _Rule(_digest(value), True, warning)
        elif is_hidden and by_others.may_change(name, value) and _is_untouched(name, value):
            rules[name] = _Rule(_digest(value), uses_own=True)
        elif is_sent and by_others.may_change(name, value):
            rules[name] = _Rule(_digest(value), False, _ANOTHER_MAY_HAVE_SET)
        elif is_sent and isinstance(value, int | str | os.PathLike):
            # A worker that ran the script itself may have its own rank or scratch folder.
            rules[name] = _Rule(_digest(value), False, _ANOTHER_MAY_HAVE_SET, if_forked=False)
        elif not (is_sent or name in by_target.assigned or _is_empty(value)):  # Caches do differ.
            rules[name] = _Rule(_digest(value), True, _NOT_SENT)
    return rules


def _is_untouched(name: Name, value: Any) -> bool:
    """Whether this process has left a global as it began, so that any change is a worker's."""
    written = literals(name[0])
    return _is_empty(value) or (name[1] in written and _digest(written[name[1]]) == _digest(value))


def _is_forked() -> bool:
    """`multiprocessing` gives the script another name in the workers that run it afresh."""
    return multiprocessing.parent_process() is not None and sys.modules[_SCRIPT].__name__ == _SCRIPT


def _script_functions() -> set[types.FunctionType]:
    kinds = types.FunctionType | type
    return reachable(*(x for x in namespace(_SCRIPT).values() if isinstance(x, kinds)))


def _is_empty(value: Any) -> bool:
    """Whether it only holds the place of something that is still to be loaded."""
    value = _attributes(value) if isinstance(value, types.FunctionType | type) else value
    return value is None or (isinstance(value, dict | list | set) and not value)


def _attributes(function_or_class: Any) -> dict[str, Any]:
    """The data that has been put on it."""
    return {
        key: item
        for key, item in vars(function_or_class).items()
        if not (key.startswith("__") or hasattr(item, "__get__"))
    }


def _digest(value: Any) -> bytes:
    """Equal for equal data in any process, and for any two values that cannot be pickled."""
    digest = hashlib.sha256()
    pickler = _DataPickler(types.SimpleNamespace(write=digest.update))
    pickler.fast = True  # Equal objects then count alike, whether or not they are one object.
    try:
        pickler.dump(_attributes(value) if isinstance(value, types.FunctionType | type) else value)
    except Exception:
        return b""
    return digest.digest()


class _DataPickler(pickle.Pickler):
    def persistent_id(self, item: Any) -> str | None:
        if isinstance(item, types.FunctionType | type | types.ModuleType):
            return item.__name__  # A spawned worker has another name for the script.
        if isinstance(item, set | frozenset):
            return repr(sorted(map(_digest, item)))
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            numbers = np.asarray(item).flat[:: item.size // _MAX_NUMBERS + 1]
            return f"{item.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()}"
        return None
