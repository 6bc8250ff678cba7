"""The high points that scouts passed on their way, which are already paid for.

Scouts enter a mode from all sides. So they pass along the ends of a curved ridge, which a mixture
that is fitted to its own draws may never reach.
"""

import numpy as np

from tfp_qpmcmc.proposals.mixture import fitting
from tfp_qpmcmc.proposals.mixture.density import Mixture, blend
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.gaps import low_level
from tfp_qpmcmc.search.population import Round
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers, joined

_MAX_POINTS = 8000
_MAX_SPLITS = 8
_UNDERRATED = 5.0  # The excess log-weight that calls for a patch.
_LOWER = 2.0  # How far below nearly all of the mass such a point may lie.
_PATCH_SHARE, _WIDER = 0.02, 1.3


class Tracks:
    def __init__(self, dimension: int) -> None:
        self._depth, self._top = 20 + dimension, -np.inf
        self._batches = [Walkers(np.empty((0, dimension)), np.empty(0))]

    def noting(self, evaluate: Evaluate) -> Evaluate:
        """`evaluate`, which now leaves tracks."""

        def noted(points: np.ndarray) -> np.ndarray:
            levels = evaluate(points)
            self._top = levels.max(initial=self._top)
            self._batches.append(Walkers(points, levels).take(levels > self._top - self._depth))
            return levels

        return noted

    def near(self, scouts: Walkers) -> Walkers:
        """An even choice of those that are not far below the highest of `scouts`."""
        tracks = joined(self._batches)
        rows = np.flatnonzero(tracks.levels > scouts.levels.max() - self._depth)
        return tracks.take(rows[:: len(rows) // _MAX_POINTS + 1])


def along(
    mixture: Mixture, tracks: Walkers, walkers: Walkers, random: np.random.Generator
) -> tuple[Mixture, np.ndarray]:
    """`mixture` split to follow the `tracks` that are as high as `walkers`.

    Also returns, for each of its components, the one that it came from.

    Args:
      walkers: equally many for each component, in order.
    """
    size, dimension = mixture.means.shape
    if not len(tracks.points):
        return mixture, np.arange(size)
    modes = mixture.classify(tracks.points)[1].argmax(axis=0)
    floors = np.quantile(walkers.levels.reshape(size, -1), 0.1, axis=1)
    rows = random.permutation(np.flatnonzero(tracks.levels > floors[modes]))
    # The more numbers there are, the more steps a scout takes to get anywhere new.
    rows = rows[: 2 * len(rows) // dimension]
    if len(rows) <= 12 * (dimension + 4):
        return mixture, np.arange(size)
    weights = 1 / np.bincount(modes[rows])[modes[rows]]  # No mode has been weighed yet.
    sample = fitting.Sample.even(tracks.points[rows])._replace(weights=weights)
    limit = min(size + _MAX_SPLITS, fitting.MAX_COMPONENTS)
    return fitting.split_further(fitting.refit(mixture, sample, 2), sample, limit, 3)


def patched(
    mixture: Mixture,
    tracks: Walkers,
    roles: Roles | None,
    proposal: Mixture,
    last: Round,
    random: np.random.Generator,
) -> tuple[Mixture, np.ndarray]:
    """`mixture` with one more component if it underrates some of `tracks`, and the same origins.

    Args:
      last: the round that was made with `proposal`.
    """
    origins, dimension = np.arange(len(mixture.weights)), mixture.means.shape[1]
    if not len(tracks.points):
        return mixture, origins
    low = low_level(proposal, last, random)[0] - _LOWER
    points, levels = tracks.take(tracks.levels > low - _LOWER)
    if len(points) <= 2 * dimension:
        return mixture, origins
    levels = levels + (0 if roles is None else roles.log_share(points))
    is_missed = (levels > low) & (levels - mixture.log_prob(points) > last.score + _UNDERRATED)
    if not is_missed.any():
        return mixture, origins
    seed = random.choice(points[is_missed], 1)
    origin = mixture.classify(seed)[1].argmax()
    offsets = (points - seed) / np.linalg.norm(mixture.trils[origin], axis=1)
    near = points[np.argsort((offsets**2).sum(axis=1))[: 6 * (dimension + 2)]]
    patch = fitting.single(near, mixture.df).widened(_WIDER)
    return blend(mixture, patch, _PATCH_SHARE), np.r_[origins, origin]
