"""How many evaluations the defaults may spend, on a compiled target and on a Python one."""

from typing import NamedTuple

import numpy as np

from tfp_qpmcmc.models.density import Density
from tfp_qpmcmc.proposals.mixture.quick import Precision


class Defaults(NamedTuple):
    num_scouts: int  # Of the first wave.
    num_waves: int  # Each later one makes the scouts four times as many.
    goal: float  # The autocorrelation time that counts as nearly independent.
    max_proposals: int  # From a mixture.
    walk_proposals: int  # From any other proposal.
    evidence_draws: int  # They also test the mixture's tails. Pools make their own.
    patience: int  # The evaluations that are worth spending on a fit to lower P by one.
    num_rounds: int  # Of the moves of a mixed state, in one step.
    max_repeats: int  # Of a move that changes few of a part's sites, in one step.
    starts_near: bool  # Whether the first wave stays near the start.
    num_brief_rounds: int  # Of weighing. They settle for a rough fit, which pools then improve.
    scouts_rest: bool  # Whether those that have arrived wait for the others at no cost.
    uses_tracks: bool  # Whether the points that scouts passed serve the fit.
    precision: Precision = np.float32  # Of the mixtures' arithmetic in annealing and refining.
    ties_angles: bool = True  # Whether two angles of a component may give way to their sum.
    joins_partners: bool = True  # Whether all the numbers may make up for a faint component's kick.
    is_sparing: bool = True  # Whether refining stops early on a fair fit.
    rescans: bool = True  # Whether each component is tried in other places after annealing.
    has_fixed_size: bool = True  # Whether components with roles get one P, however poor the fit.

    def waves(self, dimension: int) -> list[int]:
        first = max(self.num_scouts, 4 * dimension)
        return [first, *(3 * first * 4**number for number in range(self.num_waves - 1))]


COMPILED = Defaults(256, 2, 1.45, 256, 256, 16_000, 25_000, 4, 32, False, 0, False, False)
FRUGAL = Defaults(48, 3, 1.7, 64, 8, 0, 2000, 1, 4, True, 8, True, True)


def defaults_for(density: Density) -> Defaults:
    return FRUGAL if density.calls_python else COMPILED
