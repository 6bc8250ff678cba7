"""Widening a proposal to the niches of the faintest component.

A niche may hold a few percent of the mass, yet a chain seldom gets there, and then sticks.
"""

import numpy as np

from tfp_qpmcmc.proposals.mixture import fitting
from tfp_qpmcmc.proposals.mixture.product import Factor, Products
from tfp_qpmcmc.search.niches.cover import Cover, fitted
from tfp_qpmcmc.search.niches.hosts import Hosts
from tfp_qpmcmc.search.niches.needles import Needles
from tfp_qpmcmc.search.niches.ridges import PartnerRidges, WholeRidges

_NUM_ROUNDS = 7
_MOSTLY = 0.9  # The weight of one mixture of all the numbers, at which no role can respond alone.
_NUM_TRIALS, _FEWEST = 1000, 12  # Values from the prior, and those that a faint role must survive.
_MAX_SHARE, _OWN_SHARE = 0.45, 0.15  # Of the proposals: in all niches, and in those of one kind.


def with_niches(hosts: Hosts, wide: np.ndarray, may_join: bool = True) -> tuple[Products, bool]:
    """The hosts' products, with more if a faint component has niches that they underrate.

    Also says whether any of those are needles.

    Args:
      wide: draws from the prior, [N, D].
      may_join: whether all the other numbers may respond to a kick together.
    """
    result, covers = hosts.products, _covers(hosts, wide, may_join)
    for _ in range(_NUM_ROUNDS):
        for cover in covers:
            cover.explore(result)
        if terms := [cover.term for cover in covers if cover.term]:
            result = hosts.products.plus(terms, min(_OWN_SHARE, _MAX_SHARE / len(terms)))
    return result, any(isinstance(cover, Needles) and cover.term for cover in covers)


def _covers(hosts: Hosts, wide: np.ndarray, may_join: bool) -> list[Cover]:
    """One for the needles and one for each partner, or none if the data need every component."""
    components, random = hosts.roles.components, hosts.random
    priors = [fitting.single(wide[:, axes], fitting.HEAVY_DF) for axes in components]
    trials = [prior.sample(_NUM_TRIALS, random) for prior in priors]
    survivors = [
        values[hosts.evaluate(hosts.kicked(axes, values)) > hosts.floor]
        for axes, values in zip(components, trials, strict=True)
    ]
    number = int(np.argmax(list(map(len, survivors))))
    if len(survivors[number]) < max(_FEWEST, 2 * components.shape[1]):
        return []
    others = [hosts.products.by_axes[tuple(axes)] for axes in components]
    faint, shared = others.pop(number), np.setdiff1d(np.arange(wide.shape[1]), components)
    # On a needle the component explains more, and a shared noise level falls.
    covers: list[Cover] = [
        Needles(hosts, faint, fitting.single(survivors[number]), np.r_[faint.axes, shared], others)
    ]
    terms, weights = hosts.products.terms, hosts.products.weights
    if may_join and weights @ (terms.sum(axis=1) == 1) > _MOSTLY:
        return [*covers, WholeRidges(hosts, faint, priors[number])]
    if len(shared):
        mixture = fitted(None, fitting.Sample.even(hosts.points), shared, 4, random)
        others = [*others, Factor(shared, mixture)]
    for partner in others:
        rest = [x for x in others if x is not partner]
        covers.append(PartnerRidges(hosts, faint, priors[number], partner, rest))
    return covers
