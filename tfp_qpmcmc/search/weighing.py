"""Weighing the modes: walkers move by the mixture, which is then fitted to them again."""

from typing import NamedTuple

import numpy as np

from tfp_qpmcmc.proposals.mixture import fitting, pool_size
from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.proposals.mixture.fitting import Sample
from tfp_qpmcmc.proposals.mixture.product import Products
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.defaults import Defaults
from tfp_qpmcmc.search.population import Population, Round
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers, joined

_MAX_ROUNDS = 30
_MEMORY = 4  # Rounds whose points the fit uses.
_MAX_POINTS = 6000
_MAX_SPLIT_COMPONENTS = 24
_HEAVY = 0.7  # The Pareto k from which chains stick.
_MAX_CHECKS = 3
_NEGLIGIBLE = 1e-5


class Weighed(NamedTuple):
    mixture: Mixture
    modes: np.ndarray  # Of each component, [K].
    walkers: Walkers
    last: Round  # Made with `mixture`.


def weigh(
    evaluate: Evaluate,
    walkers: Walkers,
    mixture: Mixture,
    roles: Roles | None,
    defaults: Defaults,
    random: np.random.Generator,
) -> Weighed:
    """Improves `mixture`, whose components are the modes, until it is good or stops improving."""
    population = Population(evaluate, walkers, random, is_tilted=True)
    modes, dimension = np.arange(len(mixture.weights)), walkers.points.shape[1]
    max_walkers, earliest = 4 * defaults.waves(dimension)[0], 3 if len(modes) > 1 else 1
    samples: list[Sample] = []
    scores, sizes, size, num_checks = [], [], 0, 0
    for number in range(_MAX_ROUNDS):
        doubt = 0.5 if number < 2 and len(modes) > 1 else 0.2 if size > 6 else 0.06
        proposal = _with_small_weights_raised(mixture, doubt)
        last = population.round(Products.of(proposal), roles)
        scores.append(last.score)
        samples = [*samples, last.emphasized()][-min(_MEMORY, number // 2 + 1) :]
        size = pool_size.smallest_size(last.times, defaults.goal, 1000)
        # The more it has cost, the larger the P that is good enough.
        sizes.append(size)
        # Where the fit has been hard, one good round may be luck.
        is_good = (
            max(sizes[-1 - (number > 4) :]) <= 5 + population.num_evaluations / defaults.patience
        )
        is_stalled = number >= 15 and abs(sum(scores[-4:]) - sum(scores[-10:-6])) / 4 < 0.02
        if number == _MAX_ROUNDS - 1 or (number >= earliest and (is_good or is_stalled)):
            is_inside = np.isfinite(last.proposed).mean() > 0.01
            if is_inside and defaults.evidence_draws > len(last.proposed):
                last = population.importance_round(defaults.evidence_draws)
            num_checks += 1
            is_heavy = last.pareto_k > _HEAVY or (
                pool_size.smallest_size(last.times, defaults.goal, 1000) > 2 * size + 8
            )
            if not is_heavy or num_checks == _MAX_CHECKS or number == _MAX_ROUNDS - 1:
                break
            # Walkers that start from the heaviest points trace the tail that the mixture misses.
            population.walkers = _with_heaviest(population.walkers, last, evaluate, random)
            earliest = number + 2

        if number % 4 == 3 and size > 8 and 2 * len(population.walkers.points) <= max_walkers:
            population.walkers = joined([population.walkers] * 2)
        sample = _thinned(Sample(*map(np.concatenate, zip(*samples, strict=True))), mixture, random)
        mixture = fitting.refit(mixture, sample, 2)
        if number >= 2:
            kept = _worth_keeping(mixture, modes, sample)
            mixture, modes = mixture.take(kept), modes[kept]
        mixture = fitting.retail(mixture, sample, max(fitting.DEFAULT_DF, dimension))
        if size > 5 or num_checks:
            limit = min(len(set(modes)) + _MAX_SPLIT_COMPONENTS, fitting.MAX_COMPONENTS)
            mixture, parents = fitting.split(mixture, sample, limit)
            if len(parents) > len(modes):
                mixture, modes = fitting.refit(mixture, sample, 3), modes[parents]
    return Weighed(proposal, modes, population.untilted(), last)


def _with_heaviest(
    walkers: Walkers, last: Round, evaluate: Evaluate, random: np.random.Generator
) -> Walkers:
    count = len(walkers.points) // 8
    points = last.sample.points[np.resize(np.argsort(-last.log_weights)[:6], count)]
    kept = walkers.take(random.permutation(len(walkers.points))[count:])
    return joined([kept, Walkers(points, evaluate(points))])


def _with_small_weights_raised(mixture: Mixture, share: float) -> Mixture:
    """A mode that is thought light may prove heavy, and only proposals there can show it."""
    return mixture.reweighted((1 - share) * mixture.weights + share / len(mixture.weights))


def _worth_keeping(mixture: Mixture, modes: np.ndarray, sample: Sample) -> np.ndarray:
    """Drops negligible modes, and components that have lost their points to others of the mode."""
    totals = np.bincount(modes, mixture.weights)[modes]
    return (totals > _NEGLIGIBLE * totals.max()) & (mixture.weights > 1e-3 * totals)


def _thinned(sample: Sample, mixture: Mixture, random: np.random.Generator) -> Sample:
    """Fewer points with the same expectation. A light component keeps its fair number."""
    sample = sample.take(sample.weights > 0)
    labels = mixture.classify(sample.points)[1].argmax(axis=0)
    relative = sample.weights / np.bincount(labels, sample.weights)[labels]
    chance = 0.5 * (relative / relative.sum() + sample.weights / sample.weights.sum())
    chance = np.minimum(chance * _MAX_POINTS, 1)
    kept = random.random(len(chance)) < chance
    return sample.take(kept)._replace(weights=sample.weights[kept] / chance[kept])
