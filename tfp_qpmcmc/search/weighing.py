"""Weighing the modes: walkers move by the mixture, which is then fitted to them again."""

from typing import NamedTuple

import numpy as np
import scipy.special

from tfp_qpmcmc.proposals.mixture import fitting, pool_size
from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.proposals.mixture.fitting import Sample
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers, joined

_NUM_PROPOSALS = 8
_NUM_STEPS = 3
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
    sample: Sample  # Follows the target.
    times: np.ndarray  # Autocorrelation times at `pool_size.SIZES`.


class _Round(NamedTuple):
    sample: Sample
    log_weights: np.ndarray  # log π − log q at the sample's points.
    proposed: np.ndarray  # The same at the independent draws from q.


def weigh(
    evaluate: Evaluate,
    walkers: Walkers,
    mixture: Mixture,
    goal: float,
    max_walkers: int,
    random: np.random.Generator,
) -> Weighed:
    """Improves `mixture`, whose components are the modes, until it is good or stops improving.

    Args:
      goal: the autocorrelation time that the chains are to reach.
      max_walkers: the walkers multiply up to this number while the fit stays poor.
    """
    population = _Population(evaluate, walkers, random)
    modes, dimension = np.arange(len(mixture.weights)), walkers.points.shape[1]
    samples: list[Sample] = []
    scores, size = [], 0
    for number in range(_MAX_ROUNDS):
        doubt = 0.5 if number < 2 else 0.2 if size > 6 else 0.06
        proposal = _with_small_weights_raised(mixture, doubt)
        sample, log_weights, proposed = population.round(proposal)
        times = pool_size.autocorrelation_times(*sample[:2], log_weights, proposed, random)
        # The divergence of the mixture from the target, but for the constant log Z.
        scores.append(np.average(log_weights, weights=sample.weights))
        size = pool_size.smallest_size(times, goal, 1000)
        if _is_done(scores, size):
            break

        if number % 4 == 3 and size > 8 and 2 * len(population.walkers.points) <= max_walkers:
            population.walkers = joined([population.walkers] * 2)
        samples = [*samples, _emphasized(sample, log_weights)][-min(_MEMORY, number // 2 + 1) :]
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
    return Weighed(proposal, modes, population.walkers, sample, times)


def _is_done(scores: list[float], size: int) -> bool:
    """The longer it has taken, the larger the P that is good enough."""
    rounds = len(scores)
    stalled = rounds >= 16 and abs(sum(scores[-4:]) - sum(scores[-10:-6])) / 4 < 0.02
    return rounds == _MAX_ROUNDS or (rounds >= _MIN_ROUNDS and size <= 4.5 + rounds / 4) or stalled


def _with_small_weights_raised(mixture: Mixture, share: float) -> Mixture:
    """A mode that is thought light may prove heavy, and only proposals there can show it."""
    return mixture.reweighted((1 - share) * mixture.weights + share / len(mixture.weights))


def _emphasized(sample: Sample, log_weights: np.ndarray) -> Sample:
    """More weight where the mixture falls short of the target, since chains would stick there."""
    excess = log_weights - np.average(log_weights, weights=sample.weights)
    return sample._replace(weights=sample.weights * np.exp(np.clip(excess, 0, 2)))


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


class _Population:
    """Walkers that follow the target, by independent proposals and by a random walk."""

    def __init__(self, evaluate: Evaluate, walkers: Walkers, random: np.random.Generator) -> None:
        self.walkers = walkers
        self._evaluate, self._random = evaluate, random
        self._step_size = 1.5 / walkers.points.shape[1] ** 0.5

    def round(self, mixture: Mixture) -> _Round:
        """Every candidate of every step counts, with its chance of being chosen.

        Where the mixture is good that is importance sampling, and where it is poor it leaves the
        walkers themselves, so the weights never collapse onto a few points.
        """
        size, dimension = self.walkers.points.shape
        steps = []
        for _ in range(_NUM_STEPS):
            steps.append(self._jump(mixture))
            staying = steps[-1][1][0].mean()
            for _ in range(int(staying**2 * (4 + 2 * dimension))):
                self._walk(mixture)
        points, chances, log_weights = map(np.array, zip(*steps, strict=True))
        fold = np.broadcast_to(np.arange(size) % 2 == 0, chances.shape)
        sample = Sample(points.reshape(-1, dimension), chances.ravel(), fold.ravel())
        usable = sample.weights > 0
        return _Round(sample.take(usable), log_weights.ravel()[usable], log_weights[:, 1:].ravel())

    def _jump(self, mixture: Mixture) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A multiproposal step. Returns the candidates, their chances and their log-weights."""
        size, dimension = self.walkers.points.shape
        proposed = mixture.sample(_NUM_PROPOSALS * size, self._random)
        points = np.concatenate([self.walkers.points, proposed])
        levels = np.concatenate([self.walkers.levels, self._evaluate(proposed)])
        log_weights = (levels - mixture.log_prob(points)).reshape(-1, size)
        chosen = (log_weights + self._random.gumbel(size=log_weights.shape)).argmax(axis=0)
        self.walkers = Walkers(points, levels).take(chosen * size + np.arange(size))
        chances = scipy.special.softmax(log_weights, axis=0)
        return points.reshape(-1, size, dimension), chances, log_weights

    def _walk(self, mixture: Mixture) -> None:
        """A Metropolis step shaped by a component, given which it leaves the target unchanged."""
        (points, levels), random = self.walkers, self._random
        rows = np.arange(len(points))
        before = mixture.classify(points)[1]
        components = (before.cumsum(axis=0)[:-1] < random.random(len(rows))).sum(axis=0)
        noise = random.standard_normal(points.shape) * np.exp(random.normal(0, 0.5, (len(rows), 1)))
        offsets = (mixture.trils[components] @ noise[..., np.newaxis])[..., 0]
        proposed = points + self._step_size * offsets
        values = self._evaluate(proposed)
        after = mixture.classify(proposed)[1]
        with np.errstate(divide="ignore"):
            ratio = np.log(after[components, rows]) - np.log(before[components, rows])
        accepted = values + ratio + random.standard_exponential(len(rows)) > levels
        self.walkers = Walkers(
            np.where(accepted[:, np.newaxis], proposed, points), np.where(accepted, values, levels)
        )
        self._step_size *= np.exp(accepted.mean() - 0.3)
