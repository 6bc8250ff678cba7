"""Targets written in TensorFlow, for one chain's state."""

import contextlib
import re
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import tensorflow as tf

from tfp_qpmcmc.core import batching
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.kernel import targets
from tfp_qpmcmc.models.density import Density


class TracedDensity(Density):
    """A function from one state to a scalar, vectorised over the rows or else looped."""

    def __init__(self, at_one: Callable[[State], tf.Tensor]) -> None:
        self._at_one, self._at_rows = at_one, batching.RowMap(at_one)

    def at_rows(self, rows: State) -> tf.Tensor:
        return self._at_rows(rows)

    def check(self, state: State) -> None:
        with _naming_pandas():
            self._at_one(state)  # The target's own errors come out here, undisguised.
        try:
            self._at_rows.trace(state)
        except (targets.BranchingError, tf.errors.OperatorNotAllowedInGraphError):
            raise
        except (TypeError, AttributeError, NotImplementedError, ValueError) as error:
            raise TypeError(
                "The target runs on real values but cannot be traced by TensorFlow. "
                "If it uses NumPy or SciPy, pass `qp.from_numpy(target)`."
            ) from error


class TensorFlowDensity(TracedDensity):
    """A user's function of one chain's state."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        super().__init__(lambda state: scalar_log_prob(fn, state))


def scalar_log_prob(fn: Callable[..., Any], state: State) -> tf.Tensor:
    value = targets.log_prob(fn, state)
    if value.shape.num_elements() not in (1, None):
        raise ValueError(
            "The target must return one number for one chain's state, but returned shape "
            f"{value.shape}. Sum it, and leave the chain axis out of `initial_state`. "
            "For one start per chain, pass `initial_states`."
        )
    return tf.reshape(value, [])


def mixes_precisions(error: Exception) -> bool:
    """TensorFlow and TFP have many errors for this, but each names both dtypes."""
    names = (r"\b(float64|double)\b", r"\b(float32|float tensor)\b")
    is_own = isinstance(error, targets.BranchingError) or "`initial_state`" in str(error)
    return not is_own and all(re.search(name, str(error)) for name in names)


@contextlib.contextmanager
def _naming_pandas() -> Iterator[None]:
    """In `column - tensor` it is pandas that subtracts, and it knows nothing of tensors."""
    try:
        yield
    except TypeError as error:
        files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
        if not any("pandas" in file.parts and file.name == "arraylike.py" for file in files):
            raise
        raise TypeError(
            "The target does arithmetic between a pandas column and a tensor. "
            "Convert the column first, with `tf.constant(column)`."
        ) from error
