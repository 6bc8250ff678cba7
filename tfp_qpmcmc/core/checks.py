"""Checks of arguments, with errors that say what was expected and what came."""

import math
import numbers
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core.errors import CheckpointError
from tfp_qpmcmc.core.xla import under_xla

MAX_ARRAY_SIZE = 2**31


def _scalar(value: Any) -> Any:
    """Unwraps constant tensors and 0-d arrays."""
    if tf.is_tensor(value) and tf.get_static_value(value) is not None:
        value = tf.get_static_value(value)
    return value[()] if isinstance(value, np.ndarray) else value


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Returns `value` as an int, if it is a whole number of at least `minimum`."""
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, but got {value!r}.")
    if int(number) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {number}.")
    return int(number)


def integer_or_auto(name: str, value: Any) -> int | None:
    """Returns None for "auto", and a positive int otherwise."""
    if isinstance(value, str) and value != "auto":
        raise TypeError(f'`{name}` must be a Python integer or "auto", but got {value!r}.')
    return None if isinstance(value, str) else integer(name, value)


def local_directory(checkpoint_dir: str | os.PathLike[str]) -> Path:
    """Refuses a URL, which would otherwise name a local folder such as `gs:`."""
    if not isinstance(checkpoint_dir, str | os.PathLike):
        raise TypeError(f"`checkpoint_dir` must be a path, but got {checkpoint_dir!r}.")
    # `Path` drops the second slash, and a single letter is a drive. A bucket's path object may
    # download it when asked for a local path, so its text is looked at.
    if re.match(r"[A-Za-z][\w+.-]+:(/|\\|:|$)", str(checkpoint_dir)):
        raise CheckpointError(
            f"`checkpoint_dir` must be a directory of the file system, but got the URL "
            f"{str(checkpoint_dir)!r}. Mount the bucket and give its mount point, or use a local "
            "directory and copy it there."
        )
    return Path(checkpoint_dir)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Returns `value` as a float, if it is finite and lies in [low, high]."""
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"`{name}` must be a Python number, but got {value!r}.")
    if not (math.isfinite(number) and low <= float(number) <= high):
        raise ValueError(f"`{name}` must be finite and in [{low:g}, {high:g}], but got {number}.")
    return float(number)


def positive(name: str, value: Any, below: float = math.inf) -> float:
    """Returns `value` as a float, if it lies strictly between 0 and `below`."""
    number = real(name, value)
    if not 0 < number < below:
        limit = f" and below {below:g}" if math.isfinite(below) else ""
        raise ValueError(f"`{name}` must be positive{limit}, but got {number}.")
    return number


def implements(name: str, value: Any, interface: type, example: str) -> None:
    """Requires an instance of `interface`; passing the class itself is the usual slip."""
    if not isinstance(value, interface):
        raise TypeError(
            f"`{name}` must be an instance of a {interface.__name__} subclass, such as "
            f"`{example}`, but got {value!r}."
        )


def broadcasts_to(shape: tf.TensorShape, target: tf.TensorShape) -> bool:
    """Whether `shape` can broadcast to `target` without enlarging it."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return shape.rank <= target.rank and all(a in (1, b) or None in (a, b) for a, b in pairs)


def array_size(what: str, size: int) -> None:
    """Refuses an array above the limit before anything is allocated."""
    if size > MAX_ARRAY_SIZE:
        raise ValueError(
            f"{what} would hold {size:,} numbers, above the limit of 2^31. "
            "Lower `num_proposals` or the number of chains."
        )


def require(holds: tf.Tensor, message: str) -> None:
    """Fails unless `holds` is true everywhere. `{where}` in `message` names a false element.

    Raises ValueError if the value is known now, and InvalidArgumentError when the graph runs
    otherwise. XLA cannot raise, so there the caller must make the fault show in its results.
    """
    known = tf.get_static_value(holds)
    if known is not None:
        if not np.all(known):
            where = np.argwhere(~np.atleast_1d(known))[0].tolist()
            raise ValueError(message.format(where=where[0] if len(where) == 1 else tuple(where)))
    elif not under_xla():
        first = tf.argmin(tf.cast(tf.reshape(holds, [-1]), tf.int32))
        before, placeholder, after = message.partition("{where}")
        text = tf.strings.join([before, tf.as_string(first), after]) if placeholder else message
        tf.debugging.Assert(tf.reduce_all(holds), [text])
