"""From the modes that the scouts reached to a mixture with a component for each, and back."""

import numpy as np
import scipy.sparse.csgraph

from tfp_qpmcmc.proposals.mixture import fitting
from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.search import scouts as scouting
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers
from tfp_qpmcmc.search.weighing import Weighed

_MAX_WALKERS = 2048


def _walkers_per_mode(dimension: int) -> int:
    return 8 + 3 * dimension


def affordable(scouts: Walkers, labels: np.ndarray) -> tuple[np.ndarray, bool]:
    """Labels for no more modes than can be weighed, with −1 for the lowest of the rest.

    Where those left over may matter too, all count as one crowd.
    """
    dimension = scouts.points.shape[1]
    limit = min(fitting.MAX_COMPONENTS, _MAX_WALKERS // _walkers_per_mode(dimension))
    left_over = labels >= limit
    if left_over.any() and scouts.levels[left_over].max() > scouts.levels.max() - 5 - dimension:
        return np.zeros_like(labels), True
    return np.where(left_over, -1, labels), False


def settle(
    evaluate: Evaluate,
    scouts: Walkers,
    labels: np.ndarray,
    num_walkers: int,
    space: SearchSpace,
    may_rest: bool,
    random: np.random.Generator,
) -> tuple[Walkers, Mixture]:
    """Gives every mode enough walkers to show its shape, and a component of that shape.

    Args:
      may_rest: as for `climb`. No more copies of a scout then climb than its mode needs.
    """
    num_modes, dimension = labels.max() + 1, scouts.points.shape[1]
    needed = _walkers_per_mode(dimension)
    each = max(min(num_walkers, _MAX_WALKERS) // num_modes, needed)
    each += each % 2  # So that a walker and its later copies fall in the same fold.
    members = [random.permutation(np.flatnonzero(labels == mode)) for mode in range(num_modes)]
    walkers = scouts.take(np.concatenate([np.resize(rows, each) for rows in members]))
    is_copy = np.repeat([len(rows) < needed for rows in members], each)
    if is_copy.any():  # They must first drift apart.
        guides, few = walkers.points[~is_copy], needed + needed % 2 if may_rest else each
        copies = walkers.take(np.flatnonzero(is_copy).reshape(-1, each)[:, :few].ravel())
        apart = scouting.climb(evaluate, copies, guides, space, random, may_rest)
        rows = np.arange(len(apart.points)).reshape(-1, few)[:, np.arange(each) % few]
        walkers.points[is_copy], walkers.levels[is_copy] = apart.take(rows.ravel())
    size = len(walkers.points)
    sample = fitting.Sample(walkers.points, np.ones(size), np.arange(size) % 2 == 0)
    mixture = fitting.from_labels(sample, np.arange(size) // each, fitting.DEFAULT_DF)
    return walkers, fitting.refit(mixture, sample, 3)


def joined(weighed: Weighed, visits: np.ndarray) -> tuple[Weighed, np.ndarray, np.ndarray]:
    """Joins modes whose components overlap after all, as the pieces of one curved ridge do.

    Also returns the share and the visits of each mode.
    """
    mixture, modes, sample = weighed.mixture, weighed.modes, weighed.last.sample
    members = modes == np.arange(len(visits))[:, np.newaxis]
    belonging = members @ mixture.classify(sample.points)[1]
    weighted = belonging * sample.weights / sample.weights.sum()
    shares = weighted.sum(axis=1)
    overlaps = weighted @ belonging.T > 0.01 * np.minimum.outer(shares, shares)
    groups = scipy.sparse.csgraph.connected_components(overlaps, directed=False)[1]
    weighed = weighed._replace(modes=groups[modes])
    return weighed, np.bincount(groups, shares), np.bincount(groups, visits)


def modes_of(weighed: Weighed, points: np.ndarray) -> np.ndarray:
    """The mode of each point, [N]."""
    return weighed.modes[weighed.mixture.classify(points)[1].argmax(axis=0)]
