"""Reading one start for each chain."""

from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf

from tfp_qpmcmc.core import states
from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.problem import Problem


def chain_starts(problem: Problem, initial_states: Sequence[State]) -> np.ndarray:
    """Unconstrained points, [chains, D], from states like the one that `problem` was made with."""
    rows = [_numbers(state, problem.names) for state in initial_states]
    size = sum(part.shape.num_elements() for part in tf.nest.flatten(problem.template))
    for number, row in enumerate(rows):
        if row is None or len(row) != size:
            raise ValueError(
                f"Every state in `initial_states` must be like the first, with {size} numbers in "
                f"{problem.names}, but number {number} is {initial_states[number]!r}."
            )
    state = states.from_vector(tf.constant(np.array(rows)), problem.template, 0)
    points = states.to_points(problem.unconstrain(state))
    if not np.isfinite(points).all():
        number = np.isfinite(points).all(axis=1).argmin()
        raise ValueError(
            "`initial_states` must be finite, and strictly inside the range of the bijector, "
            f"but number {number} is {initial_states[number]!r}."
        )
    return points


def _numbers(state: State, names: list[str]) -> np.ndarray | None:
    named = state._asdict() if hasattr(state, "_asdict") else state
    if isinstance(named, Mapping) and set(named) == set(names):
        state = [named[name] for name in names]
    elif isinstance(named, Mapping) and states.flat_names(state) != names:
        return None
    return np.concatenate([np.asarray(x, np.float64).ravel() for x in tf.nest.flatten(state)])
