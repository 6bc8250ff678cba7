"""Reading the `target` of `sample`, which may be a TFP distribution."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_qpmcmc.core import batching
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.distributions import joints
from tfp_qpmcmc.kernel.targets import BranchingError
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.function import from_function
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.python.start_as_arrays import read_start
from tfp_qpmcmc.models.tensorflow_function import TensorFlowDensity
from tfp_qpmcmc.models.tfp.distribution import from_distribution
from tfp_qpmcmc.proposals.base import Proposal


@batching.quietly(batching.RETRACING)
def make_problem(
    target: Any,
    initial_state: State = None,
    bijector: Any = None,
    proposal: Proposal | Mapping[str, Proposal] | None = None,
) -> Problem:
    """Reads the arguments of `sample`.

    A part whose proposal is left open may be discrete. A part whose proposal does not need
    floats gets no default bijector, since such a proposal is written in the user's coordinates.
    """
    is_distribution = isinstance(target, tfp.distributions.Distribution | joints.Pinned)
    if not is_distribution:
        if not callable(target):
            raise TypeError(
                f"`target` must be a function or a TFP distribution, but got {target!r}."
            )
        if initial_state is None:
            raise ValueError("A function as `target` needs an `initial_state`: one chain's state.")
        initial_state = read_start(target, initial_state, bijector, proposal)
    try:
        if is_distribution:
            return from_distribution(target, initial_state, bijector, proposal)
        model = target if isinstance(target, Density) else TensorFlowDensity(target)
        return from_function(model, initial_state, bijector, proposal)
    except tf.errors.OperatorNotAllowedInGraphError as error:
        raise BranchingError("AutoGraph cannot rewrite a TFP model.") from error
    except (TypeError, ValueError, tf.errors.OpError) as error:
        if not _mixes_precisions(error):
            raise
        if is_distribution or float not in map(type, tf.nest.flatten(initial_state)):
            raise TypeError(
                "The target mixes float32 and float64. Give its data, its constants, the start "
                "and any bijector one dtype: NumPy arrays and pandas columns are float64, and TFP "
                f"reads Python floats as float32. TensorFlow said: {error}"
            ) from error
    # A Python float names no dtype, so it follows the data.
    wider = tf.nest.map_structure(lambda x: np.float64(x) if type(x) is float else x, initial_state)
    return make_problem(target, wider, bijector, proposal)


def _mixes_precisions(error: Exception) -> bool:
    """TensorFlow and TFP have many errors for this, but each names both dtypes."""
    names = (r"\b(float64|double)\b", r"\b(float32|float tensor)\b")
    is_own = isinstance(error, BranchingError) or "`initial_state`" in str(error)
    return not is_own and all(re.search(name, str(error)) for name in names)
