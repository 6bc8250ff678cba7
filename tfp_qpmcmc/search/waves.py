"""Sending out one wave of scouts."""

import numpy as np

from tfp_qpmcmc.search import probes
from tfp_qpmcmc.search import scouts as scouting
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers
from tfp_qpmcmc.search.trust_region import TrustRegion


def with_walls(
    evaluate: Evaluate, space: SearchSpace, near_home: bool
) -> tuple[SearchSpace, Evaluate]:
    """The space with its walls found, and the function with which scouts are to evaluate."""
    point, level = space.starts.points[0], space.starts.levels[0]
    if space.prior is not None:  # It says where the target may be called, and where it ends.
        return space, evaluate
    if not near_home:
        return space._replace(walls=probes.walls(evaluate, point, space.units)), evaluate
    region = TrustRegion(evaluate, point, level, space.units, space.bounded)
    reach, walls = np.abs(region.bounds - point), probes.walls(region, point, space.units)
    walls = np.where(np.abs(walls - point) < reach, walls, [[-np.inf], [np.inf]])
    return space._replace(walls=walls), region


def send(
    evaluate: Evaluate, space: SearchSpace, size: int, may_rest: bool, random: np.random.Generator
) -> tuple[Walkers, int]:
    """The scouts that arrived somewhere that may matter, and the number that ran away."""
    num_mirrored, dimension = size // 6, len(space.scales)
    scouts = scouting.spread(evaluate, space, size - num_mirrored, random)
    scouts = scouting.joined([scouts, space.starts.take(np.isfinite(space.starts.levels))])
    if not len(scouts.points):
        return scouts, 0
    middle = np.median(scouts.points, axis=0)
    scouts = scouting.climb(evaluate, scouts, scouts.points[:0], space, random, may_rest)
    lost = scouting.have_run_away(scouts, space)
    if lost.all():
        return scouts, size
    others = scouting.mirrored(evaluate, scouts.take(~lost), middle, space, num_mirrored, random)
    if len(others.points):
        others = scouting.climb(evaluate, others, scouts.points[~lost], space, random, may_rest)
        scouts = scouting.joined([scouts, others])
        lost = scouting.have_run_away(scouts, space)
    # Further down than this, no width could make up for it.
    high = scouts.levels > scouts.levels[~lost].max() - (20 + 6 * dimension)
    return scouts.take(high & ~lost), int(lost.sum())
