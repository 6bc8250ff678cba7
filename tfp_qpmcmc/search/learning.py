"""Learning a mixture from nothing but the target: scout, tell the modes apart, weigh them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from tfp_qpmcmc.proposals.mixture import fitting
from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.search import probes
from tfp_qpmcmc.search import scouts as scouting
from tfp_qpmcmc.search.modes import label_modes
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers
from tfp_qpmcmc.search.trust_region import TrustRegion
from tfp_qpmcmc.search.weighing import Weighed, weigh

MATTERS = 0.02  # The share of the posterior that is worth a warning.
_FEW_SCOUTS = 2
_MAX_WALKERS = 2048


class Learned(NamedTuple):
    """What the warm-up found.

    Attributes:
      walkers: points that follow the target, and `walker_modes`, the mode of each.
      shares, visits: each mode's share of the posterior, and the scouts that reached it.
      times: the autocorrelation times that the mixture gives at `pool_size.SIZES`.
      is_crowded: whether there were more modes than a mixture can hold.
      is_enclosed: whether the scouts had a prior or a box to fill, and so could go everywhere.
    """

    mixture: Mixture
    walkers: Walkers
    walker_modes: np.ndarray
    shares: np.ndarray
    visits: np.ndarray
    times: np.ndarray
    is_crowded: bool
    is_enclosed: bool
    num_scouts: int
    num_runaways: int

    @property
    def rare_share(self) -> float:
        """The share of the modes that few scouts reached. About as much may lie undiscovered."""
        return float(self.shares[self.visits <= _FEW_SCOUTS].sum())

    @property
    def may_miss_modes(self) -> bool:
        return self.is_crowded or self.rare_share >= MATTERS


def learn(
    evaluate: Evaluate,
    space: SearchSpace,
    waves: list[int],
    goal: float,
    random: np.random.Generator,
    starts_near: bool = False,
) -> Learned | None:
    """Returns None if the scouts found nothing to fit a mixture to.

    Args:
      waves: numbers of scouts. The next sets out while each finds new modes, or rare ones.
      goal: the autocorrelation time that the chains are to reach.
      starts_near: whether the first wave stays near home.
    """
    arrived: list[Walkers] = []
    learned, num_runaways, num_modes = None, 0, 1
    for number, size in enumerate(waves):
        if number == 0 or (starts_near and number == 1):
            space, attempt = _with_walls(evaluate, space, starts_near and number == 0)
        found, lost = _scout(attempt, space, size, random)
        if lost > size / 2 or not len(found.points):
            return learned
        arrived, num_runaways = [*arrived, found], num_runaways + lost
        scouts = scouting.joined(arrived)
        labels = label_modes(evaluate, scouts, space.scales)
        labels, is_crowded = _affordable(scouts, labels)

        walkers, mixture = _settle(evaluate, scouts, labels, waves[0], space, random)
        weighed = weigh(evaluate, walkers, mixture, goal, 4 * waves[0], random)
        learned = Learned(
            weighed.mixture,
            weighed.walkers,
            *_distinct_modes(weighed, np.bincount(labels[labels >= 0])),
            weighed.times,
            is_crowded,
            space.is_enclosed,
            sum(waves[: number + 1]),
            num_runaways,
        )
        known, num_modes = num_modes, max(int(np.sum(learned.shares > MATTERS)), num_modes)
        if is_crowded or not (learned.may_miss_modes or num_modes > known):
            break
    return learned


def _with_walls(
    evaluate: Evaluate, space: SearchSpace, near_home: bool
) -> tuple[SearchSpace, Evaluate]:
    """The space with its walls found, and the function with which scouts are to evaluate."""
    point, level = space.starts.points[0], space.starts.levels[0]
    if not near_home:
        return space._replace(walls=probes.walls(evaluate, point, space.units)), evaluate
    region = TrustRegion(evaluate, point, level, space.units, space.bounded)
    reach, walls = np.abs(region.bounds - point), probes.walls(region, point, space.units)
    walls = np.where(np.abs(walls - point) < reach, walls, [[-np.inf], [np.inf]])
    return space._replace(walls=walls), region


def _scout(
    evaluate: Evaluate, space: SearchSpace, size: int, random: np.random.Generator
) -> tuple[Walkers, int]:
    """The scouts that arrived somewhere that may matter, and the number that ran away."""
    num_mirrored, dimension = size // 6, len(space.scales)
    scouts = scouting.spread(evaluate, space, size - num_mirrored, random)
    scouts = scouting.joined([scouts, space.starts.take(np.isfinite(space.starts.levels))])
    if not len(scouts.points):
        return scouts, 0
    middle = np.median(scouts.points, axis=0)
    scouts, rising = scouting.climb(evaluate, scouts, scouts.points[:0], space, random)
    lost = scouting.have_run_away(scouts, space)
    if lost.all():
        return scouts, size
    others = scouting.mirrored(evaluate, scouts.take(~lost), middle, space, num_mirrored, random)
    if len(others.points):
        others, late = scouting.climb(evaluate, others, scouts.points[~lost], space, random)
        scouts, rising = scouting.joined([scouts, others]), np.concatenate([rising, late])
        lost = scouting.have_run_away(scouts, space)
    # Further down than this, no width could make up for it.
    allowance = np.where(rising, 10 + dimension, 20 + 6 * dimension)
    high = scouts.levels > scouts.levels[~lost].max() - allowance
    return scouts.take(high & ~lost), int(lost.sum())


def _walkers_per_mode(dimension: int) -> int:
    return 8 + 3 * dimension


def _affordable(scouts: Walkers, labels: np.ndarray) -> tuple[np.ndarray, bool]:
    """Labels for no more modes than can be weighed, with −1 for the lowest of the rest.

    Where those left over may matter too, all count as one crowd.
    """
    dimension = scouts.points.shape[1]
    limit = min(fitting.MAX_COMPONENTS, _MAX_WALKERS // _walkers_per_mode(dimension))
    left_over = labels >= limit
    if left_over.any() and scouts.levels[left_over].max() > scouts.levels.max() - 5 - dimension:
        return np.zeros_like(labels), True
    return np.where(left_over, -1, labels), False


def _settle(
    evaluate: Evaluate,
    scouts: Walkers,
    labels: np.ndarray,
    num_walkers: int,
    space: SearchSpace,
    random: np.random.Generator,
) -> tuple[Walkers, Mixture]:
    """Gives every mode enough walkers to show its shape, and a component of that shape."""
    num_modes, dimension = labels.max() + 1, scouts.points.shape[1]
    each = max(min(num_walkers, _MAX_WALKERS) // num_modes, _walkers_per_mode(dimension))
    each += each % 2  # So that a walker and its later copies fall in the same fold.
    members = [random.permutation(np.flatnonzero(labels == mode)) for mode in range(num_modes)]
    walkers = scouts.take(np.concatenate([np.resize(rows, each) for rows in members]))
    if min(map(len, members)) < _walkers_per_mode(dimension):  # The copies must first drift apart.
        walkers = scouting.climb(evaluate, walkers, walkers.points[:0], space, random)[0]
    size = len(walkers.points)
    sample = fitting.Sample(walkers.points, np.ones(size), np.arange(size) % 2 == 0)
    mixture = fitting.from_labels(sample, np.arange(size) // each, fitting.DEFAULT_DF)
    return walkers, fitting.refit(mixture, sample, 3)


def _distinct_modes(
    weighed: Weighed, visits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Joins modes whose components overlap after all, as the pieces of one curved ridge do.

    Returns the mode of each walker, and the share and the visits of each mode.
    """
    mixture, modes, walkers, sample, _ = weighed
    members = modes == np.arange(len(visits))[:, np.newaxis]
    belonging = members @ mixture.classify(sample.points)[1]
    weighted = belonging * sample.weights / sample.weights.sum()
    shares = weighted.sum(axis=1)
    overlaps = weighted @ belonging.T > 0.01 * np.minimum.outer(shares, shares)
    groups = scipy.sparse.csgraph.connected_components(overlaps, directed=False)[1]
    walker_modes = groups[modes[mixture.classify(walkers.points)[1].argmax(axis=0)]]
    return walker_modes, np.bincount(groups, shares), np.bincount(groups, visits)
