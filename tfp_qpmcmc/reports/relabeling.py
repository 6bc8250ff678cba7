"""Draws with each exchangeable component kept to one role."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_qpmcmc.models import batches
from tfp_qpmcmc.models.problem import Problem
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.proposals.mixture.roles import reordered

NOTE = "labels are shuffled: see run.relabeled()"


class InRoles(NamedTuple):
    parts: list[np.ndarray]  # In the user's coordinates, each [chain, draw, event...].
    positions: np.ndarray  # In the sampler's, [chain, draw, D].


class Relabeler:
    """For an `approximation` that has roles."""

    def __init__(self, problem: Problem, approximation: Approximation) -> None:
        assert approximation.roles is not None
        self._roles, self._seams = approximation.roles, approximation.seams
        self._constrain = batches.constrain(problem)
        firsts = [x.weights @ x.means[:, 0] for x in self._roles.densities]
        self._places = np.argsort(firsts)  # So that other seeds list the roles alike.

    def __call__(self, parts: list[np.ndarray], positions: np.ndarray) -> InRoles:
        components, points = self._roles.components, np.concatenate(positions).astype(np.float64)
        orders = self._roles.best_orders(self._seams.turned(points)[0])[:, self._places]
        points = reordered(points, components, orders)
        values, given = _side_by_side(self._constrain(points), 1), _side_by_side(parts, 2)
        # Like components may have slightly different bounds, and should keep their very values.
        if given.shape == points.shape:
            moved = reordered(given, components, orders)
            if (np.abs(moved - values) <= 0.2 * np.ptp(given, axis=0)).mean() > 0.999:
                values = moved
        ends = np.cumsum([part[0, 0].size for part in parts])[:-1]
        pairs = zip(np.split(values, ends, axis=1), parts, strict=True)
        new = [x.reshape(part.shape).astype(part.dtype) for x, part in pairs]
        return InRoles(new, points.reshape(positions.shape))


def unflattered(shuffled: pd.DataFrame, matched: pd.DataFrame) -> pd.DataFrame:
    """A summary in which no component's diagnostics are better than those of the worst role.

    Shuffled labels alone make any chain look mixed.
    """
    rows, result = shuffled["mean"] != matched["mean"], shuffled.rename_axis(NOTE)
    for name in ("ess", "ess_tail"):
        result.loc[rows, name] = np.fmin(result.loc[rows, name], matched.loc[rows, name].min())
    result.loc[rows, "r_hat"] = np.fmax(result.loc[rows, "r_hat"], matched.loc[rows, "r_hat"].max())
    return result


def _side_by_side(parts: list[np.ndarray], num_leading: int) -> np.ndarray:
    """[N, all numbers], in float64."""
    rows = np.prod(parts[0].shape[:num_leading])
    return np.concatenate([np.reshape(x, (rows, -1)) for x in parts], axis=1, dtype=np.float64)
