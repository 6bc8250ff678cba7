"""Reading the start of a NumPy target as NumPy would, where TensorFlow would read it otherwise."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tree

from tfp_qpmcmc.core.errors import SamplingWarning
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.python.numpy_function import NumpyDensity
from tfp_qpmcmc.proposals import Conditional


def read_start(target: Any, start: State, bijector: Any = None, proposal: Any = None) -> State:
    """`start` with float64 for Python's floats, and a vector for a list that is meant as one.

    A list stays a list, as do its draws, if the function has an argument for each number, or has
    no `args` or `kwargs` and takes the list whole. Other targets' starts are returned as they are.
    """
    if not isinstance(target, NumpyDensity):
        return start
    arguments = target.arguments
    real = np.float32 if _needs_float32(bijector, proposal) else np.float64

    def read(x: Any) -> Any:
        if type(x) is float:
            return real(x)
        if not _is_numbers(x):
            return None
        if x is start and arguments.takes(len(x)):
            # Spread out, the numbers would take the place of the data in `f(theta, x=x, y=y)`.
            is_vector = arguments.needs_one and (len(x) > 1 or arguments.has_data)
            if is_vector and (names := arguments.numbers_with_defaults(len(x))):
                warnings.warn(
                    f"The start is a list, so its later numbers are sampled as {', '.join(names)}. "
                    "If it is meant as one vector, pass `np.array(start)`, and else a dict.",
                    SamplingWarning,
                    stacklevel=2,
                )
                return None
            return _vector(x, real) if is_vector else None
        return _vector(x, real) if arguments.has_data else type(x)(_vector(x, real))

    return tree.traverse(read, start)


def _is_numbers(x: Any) -> bool:
    plain = type(x) in (list, tuple) and len(x) > 0
    return plain and all(isinstance(item, numbers.Real | np.bool_) for item in x)


def _vector(values: Any, real: type) -> np.ndarray:
    """In one dtype, so that the 1 of `[1, 2.5]` is no integer parameter."""
    if any(type(x) is float for x in values):
        return np.array(values, real)
    return np.array(values, np.int32 if all(type(x) is int for x in values) else None)


def _needs_float32(bijector: Any, proposal: Any) -> bool:
    """TensorFlow read the Python floats in a bijector or proposal as float32, and cannot mix."""
    holders = tf.nest.flatten(bijector)
    for each in proposal.values() if isinstance(proposal, Mapping) else [proposal]:
        if each is None:
            continue
        if isinstance(each, Conditional) or not type(each).__module__.startswith("tfp_qpmcmc."):
            return True  # The user's own code, whose constants cannot be seen.
        holders += getattr(each, "__dict__", {}).values()
    modules = [x for top in holders if isinstance(top, tf.Module) for x in (top, *top.submodules)]
    return any(tf.is_tensor(x) and x.dtype == tf.float32 for m in modules for x in vars(m).values())
