"""The proposals that can be made from a learned approximation `q`. All but `jump` need roles."""

import numpy as np
import scipy.special

from tfp_qpmcmc.proposals import Proposal, StudentTMixture
from tfp_qpmcmc.proposals.mixture.approximation import Approximation
from tfp_qpmcmc.proposals.mixture.density import Mixture, blend
from tfp_qpmcmc.proposals.mixture.factor_moves import FactorRedraw, ProductJump
from tfp_qpmcmc.proposals.mixture.framed import Framed
from tfp_qpmcmc.proposals.mixture.product import Factor
from tfp_qpmcmc.proposals.mixture.sparse_walk import SparseWalk

_PRIOR_SHARE = 0.6
_WIDTHS, _WIDTH_SHARES = np.array([1.0, 4, 16, 64]), np.array([0.4, 0.2, 0.2, 0.2])


def jump(q: Approximation) -> Proposal:
    """Draws whole states from `q`, independently at a large step size."""
    if q.mixture is None:
        return Framed(ProductJump(q.products), q.roles, q.seams.cuts)
    mixture = StudentTMixture(q.mixture.weights, q.mixture.means, q.mixture.trils, q.mixture.df)
    is_framed = q.roles is not None or q.seams.cuts.any()
    return Framed(mixture, q.roles, q.seams.cuts) if is_framed else mixture


def redraw(q: Approximation) -> Proposal:
    """Draws one role anew, and keeps the rest."""
    roles = _role_factors(q)
    size = len(roles)
    inner = FactorRedraw(roles, np.eye(size, dtype=bool), np.full(size, 1 / size))
    return Framed(inner, q.roles, q.seams.cuts)


def trade(q: Approximation) -> Proposal:
    """Draws a faint role from near its prior, together with one shared number from far out.

    A component can stand in for a shared number, as a very long orbit does for a star's offset.
    The search seldom sees that ridge, and a chain on it cannot leave by changing only one of them.
    """
    random = np.random.default_rng(0)
    roles, overlaps = [], []
    for axes, own in _role_factors(q):
        # The widest part of a role's mixture is its share of the prior.
        prior = own.take(np.log(np.abs(own.trils.diagonal(0, 1, 2))).sum(axis=1).argmax()[None])
        points = own.sample(2000, random)
        overlaps.append(np.median(prior.log_prob(points) - own.log_prob(points)))
        roles.append(Factor(axes, blend(own, prior, _PRIOR_SHARE)))
    centers, spreads, reaches = _extents(q)
    numbers, shared = np.setdiff1d(np.arange(len(centers)), [x.axes for x in roles]), []
    for axis in numbers:
        means, trils = np.full((len(_WIDTHS), 1), centers[axis]), spreads[axis] * _WIDTHS
        mixture = Mixture(_WIDTH_SHARES, means, trils.reshape(-1, 1, 1), roles[0].mixture.df)
        shared.append(Factor(np.array([axis]), mixture))
    role, number = np.indices([len(roles), len(shared)]).reshape(2, -1)
    sets = np.hstack([np.eye(len(roles))[role], np.eye(len(shared))[number]]).astype(bool)
    # The near end of a ridge shows as a heavy tail in its shared number.
    weights = scipy.special.softmax(overlaps)[role] * (reaches / spreads)[numbers[number]] ** 2
    inner = FactorRedraw(roles + shared, sets, weights / weights.sum())
    return Framed(inner, q.roles, q.seams.cuts)


def walk(q: Approximation) -> Proposal:
    """Steps in a few numbers, scaled to their roles."""
    return Framed(SparseWalk(_extents(q)[1]), q.roles, q.seams.cuts)


def _role_factors(q: Approximation) -> list[Factor]:
    assert q.roles is not None
    pairs = zip(q.roles.components, q.roles.densities, strict=True)
    return [q.products.by_axes.get(tuple(axes), Factor(axes, rough)) for axes, rough in pairs]


def _extents(q: Approximation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median of each number, and half the ranges that hold 68% and 98% of it, each [D]."""
    points = q.products.sample(2000, np.random.default_rng(0))
    least, low, middle, high, most = np.quantile(points, [0.01, 0.16, 0.5, 0.84, 0.99], axis=0)
    return middle, (high - low) / 2, (most - least) / 2
