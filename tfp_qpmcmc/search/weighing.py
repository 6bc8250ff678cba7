"""Weighing the modes: walkers move by the mixture, which is then fitted to them again."""

from typing import NamedTuple

import numpy as np

from tfp_qpmcmc.proposals.mixture import fitting, pool_size
from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.proposals.mixture.fitting import Sample
from tfp_qpmcmc.proposals.mixture.product import Products
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.population import Population, Round
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers, joined

_MIN_ROUNDS = 4
_MAX_ROUNDS = 30
_MEMORY = 4  # Rounds whose points the fit uses.
_MAX_POINTS = 6000
_MAX_SPLIT_COMPONENTS = 24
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
    goal: float,
    max_walkers: int,
    random: np.random.Generator,
) -> Weighed:
    """Improves `mixture`, whose components are the modes, until it is good or stops improving.

    Args:
      goal: the autocorrelation time that the chains are to reach.
      max_walkers: the walkers multiply up to this number while the fit stays poor.
    """
    population = Population(evaluate, walkers, random)
    modes, dimension = np.arange(len(mixture.weights)), walkers.points.shape[1]
    samples: list[Sample] = []
    scores, size = [], 0
    for number in range(_MAX_ROUNDS):
        doubt = 0.5 if number < 2 else 0.2 if size > 6 else 0.06
        proposal = _with_small_weights_raised(mixture, doubt)
        last = population.round(Products.of(proposal), roles)
        scores.append(last.score)
        size = pool_size.smallest_size(last.times, goal, 1000)
        if _is_done(scores, size):
            break

        if number % 4 == 3 and size > 8 and 2 * len(population.walkers.points) <= max_walkers:
            population.walkers = joined([population.walkers] * 2)
        samples = [*samples, last.emphasized()][-min(_MEMORY, number // 2 + 1) :]
        sample = _thinned(Sample(*map(np.concatenate, zip(*samples, strict=True))), mixture, random)
        mixture = fitting.refit(mixture, sample, 2)
        if number >= 2:
            kept = _worth_keeping(mixture, modes, sample)
            mixture, modes = mixture.take(kept), modes[kept]
        mixture = fitting.retail(mixture, sample, max(fitting.DEFAULT_DF, dimension))
        if size > 5:
            limit = min(len(set(modes)) + _MAX_SPLIT_COMPONENTS, fitting.MAX_COMPONENTS)
            mixture, parents = fitting.split(mixture, sample, limit)
            if len(parents) > len(modes):
                mixture, modes = fitting.refit(mixture, sample, 3), modes[parents]
    return Weighed(proposal, modes, population.walkers, last)


def _is_done(scores: list[float], size: int) -> bool:
    """The longer it has taken, the larger the P that is good enough."""
    rounds = len(scores)
    stalled = rounds >= 16 and abs(sum(scores[-4:]) - sum(scores[-10:-6])) / 4 < 0.02
    return rounds == _MAX_ROUNDS or (rounds >= _MIN_ROUNDS and size <= 4.5 + rounds / 4) or stalled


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
