"""Annealing from the prior: a search for needles, which have no basin for a scout to climb.

The walkers follow prior·likelihood^β while β rises from 0 to 1. They only have to reach every mode
that matters. Its true share is found afterwards, so the moves here need not be exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from tfp_qpmcmc.models.priors.prior import Prior
from tfp_qpmcmc.proposals.mixture import fitting
from tfp_qpmcmc.proposals.mixture.density import Mixture, blend
from tfp_qpmcmc.proposals.mixture.moments import effective_size
from tfp_qpmcmc.search.matching import in_roles, roles_of
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.reference import Cube
from tfp_qpmcmc.search.scouts import Walkers, joined

_NUM_WALKERS = 400
_KEPT_ESS = 0.7  # The share that each rise of β leaves.
_PRIOR_SHARE = 0.3  # Of the redraws.
_MIXTURE_SIZE = 16
_FIT_POINTS = 2000
_MAX_PASSES = 4
_SWEEPS = 6


class _State(NamedTuple):
    points: np.ndarray  # [N, D]
    log_prior: np.ndarray  # [N]
    log_likelihood: np.ndarray  # [N]


class _Stage(NamedTuple):
    beta: float
    values: np.ndarray  # Of all the walkers' components, [N·K, d].


def anneal(
    evaluate: Evaluate,
    prior: Prior,
    components: np.ndarray,
    random: np.random.Generator,
    rescanned: Callable[[Walkers], Walkers] | None = None,
) -> tuple[Walkers, bool]:
    """Makes passes, each of which learns from the last, until one ends as high as the best so far.

    Args:
      components: the axes, [K, d], that are redrawn together. One row may hold them all.
      rescanned: adds walkers on better peaks. Passes that ended on different aliases agree if it
        takes the two highest, each by itself, to one height.

    Returns:
      The walkers of the passes that ended high, and whether two passes agreed.
    """
    stages: list[_Stage] = []
    ends: list[Walkers] = []
    for _ in range(_MAX_PASSES):
        walkers, new = _Pass(evaluate, prior, components, random).run(stages)
        stages, ends = [*stages, *new], [*ends, walkers]
        typical, spread = np.array([np.median(x.levels) for x in ends]), walkers.levels.std()
        agree = len(ends) > 1 and abs(typical[-1] - typical[:-1].max()) <= spread
        if agree:
            break
    is_high = typical >= typical.max() - 6 * spread
    if not agree and rescanned is not None:
        highest, spread = np.argsort(typical)[-2:], min(x.levels.std() for x in ends)
        for number in highest:
            ends[number], is_high[number] = rescanned(ends[number]), True
        agree = np.ptp([ends[number].levels.max() for number in highest]) <= spread
    return joined([ends[number] for number in np.flatnonzero(is_high)]), bool(agree)


class _Pass:
    def __init__(
        self, evaluate: Evaluate, prior: Prior, components: np.ndarray, random: np.random.Generator
    ) -> None:
        self._evaluate, self._prior, self._components = evaluate, prior, components
        self._random, self._beta = random, 0.0
        points = prior.draw(_NUM_WALKERS, random)
        self._wide, self._cube = (
            fitting.single(self._values(points)),
            Cube.around(points, components),
        )
        self._state = self._evaluated(points)

    def run(self, earlier: list[_Stage]) -> tuple[Walkers, list[_Stage]]:
        stages, mixture = [], self._wide
        while self._beta < 1:
            self._cool()
            if len(self._components) > 1:  # So that differences of walkers follow each role.
                points = self._state.points
                points[:] = in_roles(points, roles_of(points, self._components))
            # While the prior's width alone sets the temperature, there is nothing to find yet.
            is_hot = self._beta < 3e-3
            redraws = self._wide
            if not is_hot:
                colder = [x.values for x in earlier if x.beta > self._beta / 1.5]
                mixture = self._refit(mixture, colder)
                redraws = blend(mixture, self._wide, _PRIOR_SHARE)
            for _ in range(1 if is_hot else _SWEEPS):
                self._sweep(redraws)
            stages.append(_Stage(self._beta, self._values(self._state.points)))
        points, log_prior, log_likelihood = self._state
        return Walkers(points, log_prior + log_likelihood), stages

    def _values(self, points: np.ndarray) -> np.ndarray:
        return points[:, self._components].reshape(-1, self._components.shape[1])

    def _evaluated(self, points: np.ndarray) -> _State:
        log_prior, levels = self._prior.log_prob(points), np.full(len(points), -np.inf)
        inside = np.isfinite(log_prior)
        levels[inside] = self._evaluate(points[inside]) - log_prior[inside]
        return _State(points, log_prior, levels)

    def _cool(self) -> None:
        """Raises β, and resamples the walkers."""
        gains = self._state.log_likelihood - self._state.log_likelihood.max()
        wanted = _KEPT_ESS * np.count_nonzero(gains > -1e100)
        gains = np.where(gains > -1e100, gains, -np.inf)

        def excess(log_step: float) -> float:
            return effective_size(np.exp(np.exp(log_step) * gains)) - wanted

        most = np.log(1 - self._beta)
        step = np.exp(most if excess(most) >= 0 else scipy.optimize.brentq(excess, -250, most))
        self._beta = 1.0 if step >= np.exp(most) else self._beta + step
        rows = resampled(scipy.special.softmax(step * gains), len(gains), self._random)
        self._state = _State(*(x[rows] for x in self._state))

    def _refit(self, mixture: Mixture, colder: list[np.ndarray]) -> Mixture:
        groups = [self._values(self._state.points), *([np.concatenate(colder)] if colder else [])]
        count = _FIT_POINTS // len(groups)
        values = np.concatenate([x[self._random.permutation(len(x))[:count]] for x in groups])
        sample = fitting.Sample.even(values)
        return fitting.refit(fitting.grow(mixture, sample, _MIXTURE_SIZE, self._random), sample, 2)

    def _sweep(self, redraws: Mixture) -> None:
        """Two redraws of a component, two steps along a difference, and two of a single number."""
        random, cube, points = self._random, self._cube, self._state.points
        size, dimension = points.shape
        rows = np.arange(size)[:, np.newaxis]

        def scales(low: float, high: float) -> np.ndarray:
            return 10 ** random.uniform(low, high, (size, 1))

        for is_second in (False, True):
            axes = self._components[random.integers(len(self._components), size=size)]
            new = redraws.sample(size, random)
            self._try(axes, new, redraws.log_prob(points[rows, axes]) - redraws.log_prob(new))

            first, second = random.integers(size, size=(2, size, 1))
            if is_second:
                steps = (points[first[:, 0]] - points[second[:, 0]]) * scales(-1.5, -0.3)
                self._try(np.arange(dimension), points + steps)
            else:
                axes = self._components[random.integers(len(self._components), size=size)]
                steps = cube.places(points[first, axes], axes) - cube.places(
                    points[second, axes], axes
                )
                self._try(axes, *cube.stepped(points[rows, axes], axes, steps * scales(-1.3, 0.1)))

            axis = random.integers(dimension, size=(size, 1))
            if is_second:
                steps = scales(-4, -0.3) * random.standard_normal((size, 1))
                self._try(axis, *cube.stepped(points[rows, axis], axis, steps))
            else:
                steps = (points[first, axis] - points[second, axis]) * scales(-0.5, 0.3)
                self._try(axis, points[rows, axis] + steps)

    def _try(
        self, axes: np.ndarray, values: np.ndarray, hastings: np.ndarray | float = 0.0
    ) -> None:
        """A Metropolis step of each walker to new `values`, [N, d], on its `axes`."""
        old = self._state
        points = old.points.copy()
        points[np.arange(len(points))[:, np.newaxis], axes] = values
        new = self._evaluated(points)
        gain = (
            new.log_prior - old.log_prior + self._beta * (new.log_likelihood - old.log_likelihood)
        )
        moves = gain + hastings + self._random.standard_exponential(len(points)) > 0
        for kept, proposed in zip(old, new, strict=True):
            kept[moves] = proposed[moves]


def resampled(weights: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """`size` indices in proportion to `weights`, by systematic resampling."""
    grid = (np.arange(size) + random.random()) / size
    return np.searchsorted(np.cumsum(weights / weights.sum())[:-1], grid, side="right")
