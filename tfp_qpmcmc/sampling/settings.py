"""How a call of `sample` is matched with the run that a checkpoint holds."""

from typing import Any

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.density import Density, DensityWrapper
from tfp_qpmcmc.models.inputs import make_problem
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.models.unconstrained import BijectorCoordinates
from tfp_qpmcmc.runner.fingerprint import describe
from tfp_qpmcmc.runner.store import Store


def settings_of(problem: Problem, **arguments: Any) -> dict[str, Any]:
    """What a resumed run must share with the stored one. The target is known by its values."""
    parts = tf.nest.flatten(problem.template)
    return {
        "kind": "sample",
        **{
            name: x if isinstance(x, int | str | list) else describe(x)
            for name, x in arguments.items()
            if x is not None
        },
        "proposal": describe(arguments["proposal"]),
        "state": [
            f"{name} {part.dtype.name}{list(part.shape)}"
            for name, part in zip(problem.names, parts, strict=True)
        ],
        "initial_state": describe(parts),
    }


def format_1_problem(target: Any, initial_state: State, bijector: Any, proposal: Any) -> Problem:
    """`make_problem` as the release that wrote format 1 had it.

    It took Python's floats as float32 for a NumPy target, whose log-density then got that dtype.
    """
    is_numpy = isinstance(target, Density)
    if is_numpy and initial_state is not None:
        initial_state = tf.nest.map_structure(np.asarray, states.as_tensors(initial_state))
    problem = make_problem(target, initial_state, bijector, proposal)
    problem.density = _InStoredDtype(problem.density)
    return problem


def match_stored_constant(problem: Problem, store: Store) -> dict[str, Any]:
    """Leaves the constant of a simplex out of `problem` if the stored log-targets lack it.

    Format 1 never had it. Format 2 had it only where a model's parts gave the bijectors, until its
    settings came to name it. Returns those settings.
    """
    coordinates = problem.coordinates
    if coordinates is None or not coordinates.log_constant:
        return {}
    if store.stored("kind", None) is None or store.stored("log_constant", None) is not None:
        return {"log_constant": [coordinates.log_constant]}
    if store.format_version == 1 or isinstance(coordinates, BijectorCoordinates):
        problem.log_offset = coordinates.log_constant
        problem.density = _AsStored(problem.density, problem.log_offset)
    return {}


class _AsStored(DensityWrapper):
    def __init__(self, inner: Density, log_constant: float) -> None:
        super().__init__(inner)
        self._log_constant = log_constant

    def at_rows(self, rows: State) -> tf.Tensor:
        return self._inner.at_rows(rows) - self._log_constant


class _InStoredDtype(DensityWrapper):
    def at_rows(self, rows: State) -> tf.Tensor:
        values = self._inner.at_rows(rows)
        dtypes = (part.dtype for part in tf.nest.flatten(rows) if part.dtype.is_floating)
        return tf.cast(values, next(dtypes, tf.float64)) if self.calls_python else values
