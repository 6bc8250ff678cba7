"""Reading a function as a target: the dtypes of its start say what each part is."""

import re
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.errors import warn
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models import unconstrained
from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.tfp.default_bijectors import known_fault
from tfp_qpmcmc.models.unconstrained import BijectorCoordinates, Coordinates
from tfp_qpmcmc.proposals.base import check_dtypes, proposals_by_part

_WRITE_FLOATS = "For a floating-point parameter, write 0.0 for 0 in `initial_state`."


def from_function(model: Density, initial_state: State, bijector: Any, proposal: Any) -> Problem:
    state = states.as_tensors(initial_state)
    names, parts = states.flat_names(state), tf.nest.flatten(state)
    proposals = proposals_by_part(proposal, names)
    for chosen, part in zip(proposals, parts, strict=True):
        if chosen is not None:
            check_dtypes(chosen, part)
    integers = [name for name, part in zip(names, parts, strict=True) if part.dtype.is_integer]
    is_suspect = integers == names and not any(proposals)
    coordinates = _coordinates(bijector, state, names)
    try:
        problem = Problem(model, state, coordinates)
    except (TypeError, ValueError, tf.errors.OpError) as error:
        names_them = re.search(r"\bu?int(8|16|32|64)\b", str(error))
        if not (integers and (names_them or is_suspect)):
            raise
        raise TypeError(
            f"The target failed with integers in {', '.join(integers)}. {_WRITE_FLOATS} "
            f"For a whole number, use `tf.cast` inside the target. The error was: {error}"
        ) from error
    if is_suspect and _varies_between_integers(model, state):
        warn(
            "`initial_state` holds only integers, so only whole numbers are sampled, but the "
            f"target also varies between them. {_WRITE_FLOATS} If whole numbers are meant, name "
            "a `proposal` for them."
        )
    return problem


def _coordinates(bijector: Any, state: State, names: list[str]) -> Coordinates | None:
    if unconstrained.takes_whole_state(bijector):
        return BijectorCoordinates(bijector, state)
    is_real = [part.dtype.is_floating for part in tf.nest.flatten(state)]
    bijectors = unconstrained.by_part(bijector, names, is_real)
    for name, real, chosen in zip(names, is_real, bijectors, strict=True):
        if chosen is not None and not real:
            raise TypeError(f"{name} is discrete, and cannot have a bijector. {_WRITE_FLOATS}")
        if chosen is not None and (fault := known_fault(chosen)):
            warn(
                f"The bijector of {name} {fault}, so the draws are likely to be wrong. Pass the "
                "model as a TFP distribution, which gets a correct one."
            )
    return None if all(x is None for x in bijectors) else BijectorCoordinates(bijectors, state)


def _varies_between_integers(model: Density, state: State) -> bool:
    """A function that indexes by a part, or compares with it, has no new value half a step on."""
    dtype = np.float64 if model.calls_python else np.float32
    rows = tf.nest.map_structure(
        lambda part: tf.constant(np.add.outer([0, 0.5, 1], part.numpy()).astype(dtype)), state
    )
    try:
        here, between, there = model.lenient().at_rows(rows).numpy()
    except Exception:  # It takes integers only.
        return False
    return bool(np.isfinite(between) and between not in (here, there))
