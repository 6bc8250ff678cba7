"""Walkers that follow the target, by moves that a fitted proposal shapes."""

import collections
from typing import NamedTuple

import numpy as np
import scipy.special

from tfp_qpmcmc.proposals.mixture import pool_size
from tfp_qpmcmc.proposals.mixture.fitting import Sample
from tfp_qpmcmc.proposals.mixture.product import Factor, Products
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.reference import Cube
from tfp_qpmcmc.search.scouts import Walkers

_NUM_PROPOSALS = 8
_NUM_STEPS = 3


class Round(NamedTuple):
    sample: Sample  # Follows the target.
    log_weights: np.ndarray  # log π − log q at the sample's points.
    proposed: np.ndarray  # The same at the independent draws from q.
    times: np.ndarray  # The autocorrelation times that q gives at `pool_size.SIZES`.

    @property
    def score(self) -> float:
        """The divergence of q from the target, but for the constant log Z."""
        return float(np.average(self.log_weights, weights=self.sample.weights))

    def emphasized(self) -> Sample:
        """With more weight where q falls short of the target, since chains would stick there."""
        gains = np.exp(np.clip(self.log_weights - self.score, 0, 2))
        return self.sample._replace(weights=self.sample.weights * gains)


class Population:
    """With roles, the walkers keep to one labelling: their target has the roles' share in it.

    Args:
      cube: if given, some steps go round it, and so join the pieces that a seam has cut apart.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        walkers: Walkers,
        random: np.random.Generator,
        cube: Cube | None = None,
    ) -> None:
        self.walkers, self._cube = walkers, cube
        self._evaluate, self._random = evaluate, random
        self._roles: Roles | None = None
        self._log_shares = np.zeros(len(walkers.points))
        self._step_sizes: dict[bytes, float] = collections.defaultdict(lambda: 1.5)

    def round(self, proposal: Products, roles: Roles | None = None) -> Round:
        """Every candidate of every step counts, with its chance of being chosen.

        Where the proposal is good that is importance sampling, and where it is poor it leaves the
        walkers themselves, so the weights never collapse onto a few points.
        """
        size, dimension = self.walkers.points.shape
        self._roles, steps = roles, []
        for _ in range(_NUM_STEPS):
            self._relabel()
            steps.append(self._jump(proposal))
            staying = steps[-1][1][0].mean()
            self._move_by_factors(proposal, int(staying**2 * (4 + 2 * dimension)))
            if self._cube is not None:
                for axes in np.arange(dimension)[np.newaxis] if roles is None else roles.components:
                    self._step_round(self._cube, axes)
        points, chances, log_weights = map(np.array, zip(*steps, strict=True))
        fold = np.broadcast_to(np.arange(size) % 2 == 0, chances.shape)
        sample = Sample(points.reshape(-1, dimension), chances.ravel(), fold.ravel())
        usable = sample.weights > 0
        sample, own, proposed = (
            sample.take(usable),
            log_weights.ravel()[usable],
            log_weights[:, 1:].ravel(),
        )
        times = pool_size.autocorrelation_times(*sample[:2], own, proposed, self._random)
        return Round(sample, own, proposed, times)

    def _relabel(self) -> None:
        points, levels = self.walkers
        self._log_shares = np.zeros(len(points))
        if self._roles is not None:
            self.walkers = Walkers(self._roles.matched(points, self._random), levels)
            self._log_shares = self._roles.log_share(self.walkers.points)

    def _with_shares(self, points: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """The log-shares of points, or −inf where no share could make up a margin, [N]."""
        if self._roles is None:
            return np.zeros(len(points))
        hopeful, result = margins + self._roles.log_count > 0, np.full(len(points), -np.inf)
        result[hopeful] = self._roles.log_share(points[hopeful])
        return result

    def _jump(self, proposal: Products) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A multiproposal step. Returns the candidates, their chances and their log-weights."""
        size, dimension = self.walkers.points.shape
        proposed = proposal.sample(_NUM_PROPOSALS * size, self._random)
        points = np.concatenate([self.walkers.points, proposed])
        levels = np.concatenate([self.walkers.levels, self._evaluate(proposed)])
        log_weights = levels - proposal.log_prob(points)
        negligible = np.median(log_weights[:size] + self._log_shares) - 12
        shares = self._with_shares(proposed, log_weights[size:] - negligible)
        shares = np.concatenate([self._log_shares, shares])
        log_weights = (log_weights + shares).reshape(-1, size)
        chosen = (log_weights + self._random.gumbel(size=log_weights.shape)).argmax(axis=0)
        rows = chosen * size + np.arange(size)
        self.walkers, self._log_shares = Walkers(points, levels).take(rows), shares[rows]
        chances = scipy.special.softmax(log_weights, axis=0)
        return points.reshape(-1, size, dimension), chances, log_weights

    def _move_by_factors(self, proposal: Products, count: int) -> None:
        """Makes `count` moves, of one factor's numbers each."""
        size, dimension = self.walkers.points.shape
        for number in self._random.integers(len(proposal.factors), size=count):
            factor = proposal.factors[number]
            if 2 * len(factor.axes) <= dimension and self._random.random() < 0.5:
                old = self.walkers.points[:, factor.axes]
                new = factor.mixture.sample(size, self._random)
                hastings = factor.mixture.log_prob(old) - factor.mixture.log_prob(new)
                self._try(factor.axes, new, hastings)
            else:
                self._walk(factor)

    def _walk(self, factor: Factor) -> None:
        """A Metropolis step shaped by a component, given which it leaves the target unchanged."""
        (axes, mixture), random = factor, self._random
        old, key = self.walkers.points[:, axes], axes.tobytes()
        rows, before = np.arange(len(old)), mixture.classify(old)[1]
        components = (before.cumsum(axis=0)[:-1] < random.random(len(rows))).sum(axis=0)
        noise = random.standard_normal(old.shape) * np.exp(random.normal(0, 0.5, (len(rows), 1)))
        new = old + self._step_sizes[key] / len(axes) ** 0.5 * mixture.shaped(noise, components)
        ratio = mixture.classify(new)[1][components, rows] / before[components, rows]
        self._step_sizes[key] *= np.exp(self._try(axes, new, np.log(ratio)) - 0.3)

    def _step_round(self, cube: Cube, axes: np.ndarray) -> None:
        """A step along the difference of two walkers."""
        values, random = self.walkers.points[:, axes], self._random
        first, second = cube.places(values, axes)[
            random.integers(len(values), size=(2, len(values)))
        ]
        steps = (first - second) * 10 ** random.uniform(-0.7, 0, (len(values), 1))
        self._try(axes, *cube.stepped(values, axes, steps))

    def _try(self, axes: np.ndarray, values: np.ndarray, hastings: np.ndarray) -> float:
        """Accepts or rejects new values of some numbers, and returns the share accepted."""
        points, levels = self.walkers
        proposed = points.copy()
        proposed[:, axes] = values
        new_levels = self._evaluate(proposed)
        margins = new_levels - levels - self._log_shares + hastings
        margins += self._random.standard_exponential(len(points))
        shares = self._with_shares(proposed, margins)
        moves = margins + shares > 0
        self.walkers = Walkers(
            np.where(moves[:, np.newaxis], proposed, points), np.where(moves, new_levels, levels)
        )
        self._log_shares = np.where(moves, shares, self._log_shares)
        return float(moves.mean())
