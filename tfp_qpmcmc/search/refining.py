"""Fitting a proposal to walkers whose modes are too many to count, a few numbers at a time.

A product of one mixture for each role learns every alias of a faint component once, whatever the
others do. It misses how the roles depend on each other, so it is summed with products in which
the tightest roles and the shared numbers have one mixture together. Without roles, the terms are
one mixture of all the numbers, and the product of one for each.
"""

from typing import NamedTuple

import numpy as np

from tfp_qpmcmc.proposals.mixture import fitting, pool_size
from tfp_qpmcmc.proposals.mixture.density import Mixture, blend
from tfp_qpmcmc.proposals.mixture.fitting import Sample
from tfp_qpmcmc.proposals.mixture.moments import effective_size
from tfp_qpmcmc.proposals.mixture.product import Factor, Products
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.defaults import Defaults
from tfp_qpmcmc.search.niches.hosts import Hosts
from tfp_qpmcmc.search.niches.survey import with_niches
from tfp_qpmcmc.search.population import Population, Round
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.reference import Cube
from tfp_qpmcmc.search.scouts import Walkers

_NUM_WALKERS = 1200
_MIN_ROUNDS, _FAIR_ROUND, _LATE_ROUND, _MAX_ROUNDS = 5, 8, 12, 16
_MEMORY = 8  # Rounds whose points the fit uses.
_FIT_POINTS = 8000
_MAX_SIZE = 40  # Of a factor's mixture.
_WIDE_SHARE = 0.03  # Of the prior in a role's mixture, which goes on looking for aliases.
_HEAVY = 3.0  # The excess log-weight from which a point is remembered for good.
# Few walkers reach a rare ridge, and a fine mixture hugs their tracks. So each factor also has a
# net: a few wide components, fitted to the heavy points of all rounds.
_NET_SHARE, _NET_SIZE, _WIDER = 0.12, 6, 1.3
_LEAST_TERM = 0.03

_Axes = tuple[int, ...]


class Refined(NamedTuple):
    products: Products
    roles: Roles | None
    walkers: Walkers
    last: Round  # Made with `products`.
    has_niches: bool = False
    has_needles: bool = False


def refine(
    evaluate: Evaluate,
    walkers: Walkers,
    roles: Roles | None,
    wide: np.ndarray,
    defaults: Defaults,
    random: np.random.Generator,
    ceiling: float = np.inf,
) -> Refined | Walkers:
    """Moves the walkers by the proposal and refits it to them, while that pays.

    Args:
      walkers: in their `roles`, if there are any.
      wide: draws from the prior, [N, D].
      ceiling: a walker above this level has found a new mode, which the others would take many
        rounds to enter. Only the walkers are then returned.
    """
    samples = [Sample.even(walkers.points)]
    walkers = walkers.take(np.resize(random.permutation(len(walkers.points)), _NUM_WALKERS))
    fit = _Fit(roles, wide, random)
    population = Population(evaluate, walkers, random, Cube.around(wide, fit.blocks))
    times = []
    for number in range(1, _MAX_ROUNDS + 1):
        recent = samples[-min(_MEMORY, (number + 1) // 2) :]
        products = fit.to(fitting.pooled(recent))
        last = population.round(products, fit.roles)
        if population.walkers.levels.max() > ceiling:
            return population.walkers
        times.append(last.times)
        if number >= _MIN_ROUNDS and _will_do(_steady(times), number, roles, defaults):
            break
        samples.append(last.emphasized())
        fit.remember(last)
        fit.weigh_terms(products, samples[-1], may_drop=number >= _MIN_ROUNDS - 1)
    last = last._replace(times=_steady(times))
    if fit.roles is not None and fit.blocks.shape[1] > 1:
        hosts = Hosts(evaluate, products, fit.roles, population.walkers, random)
        widened, has_needles = with_niches(hosts, wide, defaults.joins_partners)
        if widened is not products:
            last = _tested(population, widened, fit.roles, defaults)
            return Refined(
                widened,
                fit.roles,
                population.walkers,
                last,
                has_niches=True,
                has_needles=has_needles,
            )
    return Refined(products, fit.roles, population.walkers, last)


def _will_do(times: np.ndarray, num_rounds: int, roles: Roles | None, defaults: Defaults) -> bool:
    """A further round costs as much as a few more proposals in every step of the chains.

    Late rounds gain so little that only the poorest fits are worth them.
    """
    is_fair = pool_size.smallest_size(times, pool_size.SLOW, 1000) <= pool_size.POOR_FIT
    if is_fair and roles is not None and defaults.has_fixed_size and num_rounds >= _FAIR_ROUND:
        return True
    is_late = defaults.is_sparing and num_rounds >= _LATE_ROUND
    size = pool_size.smallest_size(times, defaults.goal, 1000)
    return size <= (pool_size.SIZES[-1] if is_late else 6 * num_rounds)


def _tested(population: Population, products: Products, roles: Roles, defaults: Defaults) -> Round:
    """A round with the final proposal.

    One stuck walker can make its times ten times too long, which matters where they decide P.
    """
    last = population.round(products, roles)
    size = pool_size.smallest_size(last.times, pool_size.SLOW, 1000)
    if size <= pool_size.POOR_FIT or defaults.has_fixed_size or not defaults.is_sparing:
        return last
    more = [population.round(products, roles).times for _ in range(2)]
    return last._replace(times=_steady([last.times, *more]))


def _steady(times: list[np.ndarray]) -> np.ndarray:
    """A rare heavy point shows in some rounds and not in others."""
    return np.median(times[-3:], axis=0)


class _Fit:
    """Attributes: blocks: the axes, [K, d], of the roles, or else of the single numbers."""

    def __init__(self, roles: Roles | None, wide: np.ndarray, random: np.random.Generator) -> None:
        self.roles, self._wide, self._random = roles, wide, random
        self.blocks = np.arange(wide.shape[1])[:, np.newaxis] if roles is None else roles.components
        self._heavy = Sample.even(wide[:0])
        self._nets: dict[_Axes, Mixture] = {}
        self._mixtures: dict[_Axes, Mixture] = {}
        # Each term is named by the blocks that it joins to the shared numbers, the tightest first.
        ranks = tuple(range(len(self.blocks)))
        terms = (
            [(), ranks]
            if roles is None
            else [(), ranks[-1:], ranks[-2:], ranks[:-2], ranks[:-1], ranks]
        )
        if self.blocks.size == wide.shape[1]:  # Nothing is shared, so one block joins nothing.
            terms = [() if len(term) == 1 else term for term in terms]
        self._weights = dict.fromkeys(terms, 1.0)

    def to(self, sample: Sample) -> Products:
        sample = fitting.thinned(sample, _FIT_POINTS, self._random)
        heavy = fitting.thinned(self._heavy, 2000, self._random)
        blocks = self.blocks
        if self.roles is not None:
            self.roles = self._refitted(self.roles, fitting.thinned(sample, 2000, self._random))
            sample = sample._replace(points=self.roles.matched(sample.points, self._random))
            heavy = heavy._replace(points=self.roles.matched(heavy.points, self._random))
            pairs = zip(self.roles.densities, blocks, strict=True)
            tightness = [r.log_prob(sample.points[::8, axes]).mean() for r, axes in pairs]
            blocks = blocks[np.argsort(tightness)[::-1]]
        shared = np.setdiff1d(np.arange(sample.points.shape[1]), blocks)
        terms = [
            [
                tuple(sorted([*shared, *blocks[list(ranks)].ravel()])),
                *map(tuple, np.delete(blocks, list(ranks), axis=0)),
            ]
            for ranks in self._weights
        ]
        own = [] if self.roles is None else list(map(tuple, self.blocks))
        keys = list(dict.fromkeys(x for term in [own, *terms] for x in term if x))
        weights = np.maximum(list(self._weights.values()), _LEAST_TERM)
        return Products(
            tuple(self._factor(axes, sample, heavy) for axes in keys),
            np.array([[axes in term for axes in keys] for term in terms]),
            weights / weights.sum(),
        )

    def remember(self, last: Round) -> None:
        """Keeps the points at which chains would stick."""
        gains = np.exp(np.minimum(last.log_weights - last.score - _HEAVY, _HEAVY))
        heavy = last.sample._replace(weights=last.sample.weights * gains).take(gains > 1)
        self._heavy = fitting.pooled([self._heavy, heavy])

    def weigh_terms(self, products: Products, sample: Sample, may_drop: bool) -> None:
        """By EM, on points that `products` was not fitted to."""
        sample = fitting.thinned(sample, 2000, self._random)
        logs, weights = products.log_terms(sample.points), products.weights
        likelihoods = np.exp(logs - logs.max(axis=0))
        for _ in range(10):
            weights = weights * (likelihoods @ (sample.weights / (weights @ likelihoods)))
            weights /= weights.sum()
        pairs = zip(self._weights, weights, strict=True)
        self._weights = {ranks: x for ranks, x in pairs if x > _LEAST_TERM or not may_drop}

    def _refitted(self, roles: Roles, sample: Sample) -> Roles:
        densities = [
            fitting.improved(
                density, sample._replace(points=sample.points[:, axes]), 3, self._random
            )
            for density, axes in zip(roles.densities, roles.components, strict=True)
        ]
        return Roles(roles.components, tuple(densities))

    def _factor(self, key: _Axes, sample: Sample, heavy: Sample) -> Factor:
        axes, width = np.array(key), len(key)
        sample = sample._replace(points=sample.points[:, axes])
        affordable = effective_size(sample.weights) / ((width + 1) * (width + 2) + 20)
        size = int(np.clip(affordable, 1, min(_MAX_SIZE, 12 * width)))
        mixture = self._mixtures.get(key) or fitting.single(sample.points, fitting.HEAVY_DF)
        num_rounds = 1 if key in self._mixtures else 3
        mixture = fitting.doubled(mixture, sample, size, num_rounds, self._random)
        self._mixtures[key] = mixture
        if len(heavy.points) > 10 * width + 50:
            heavy = heavy._replace(points=heavy.points[:, axes])
            net = self._nets.get(key) or fitting.single(heavy.points, fitting.HEAVY_DF)
            self._nets[key] = net = fitting.improved(net, heavy, _NET_SIZE, self._random)
            mixture = blend(mixture, net.widened(_WIDER), _NET_SHARE)
        share = _WIDE_SHARE if width == self.blocks.shape[1] > 1 else _WIDE_SHARE / 6
        return Factor(axes, blend(mixture, fitting.single(self._wide[:, axes]), share))
