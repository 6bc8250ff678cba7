"""Reading one start for each chain."""

from collections.abc import Sequence

import numpy as np

from tfp_qpmcmc.core.states import State
from tfp_qpmcmc.models.problem import Problem


def chain_starts(problem: Problem, initial_states: Sequence[State]) -> np.ndarray:
    """Unconstrained points, [chains, D], from states like the one that `problem` was made with."""
    return np.concatenate(
        [
            problem.point_of(state, f"`initial_states` number {number}")
            for number, state in enumerate(initial_states)
        ]
    )
