"""The thin ridges on which a faint component and a partner make up for each other.

A very long orbit cancels a star's offset, and two lines at one place share its flux. Walkers take
thousands of steps to creep along such a ridge. So the faint component is kicked to a new value, and
the partner, which is another role or the shared numbers, responds. The kicks learn where that pays.
"""

import numpy as np

from tfp_qpmcmc.proposals.mixture.density import Mixture, blend
from tfp_qpmcmc.proposals.mixture.fitting import HEAVY_DF, Sample
from tfp_qpmcmc.proposals.mixture.product import Factor, Products
from tfp_qpmcmc.search.niches.cover import Cover, fitted
from tfp_qpmcmc.search.niches.hosts import Hosts
from tfp_qpmcmc.search.niches.response import respond
from tfp_qpmcmc.search.scouts import Walkers

_EVALUATIONS = 30_000  # In a round, for each number of a component. The partners share them.
_NEGLIGIBLE = 4e-5  # Of the posterior.
_BLIND_SHARE = 0.3  # Of the kicks.
_NUM_CENTERS = 64


class Ridges(Cover):
    """Args: prior: of the `faint` component."""

    _PATIENCE = 2

    def __init__(
        self, hosts: Hosts, faint: Factor, prior: Mixture, partner: Factor, rest: list[Factor]
    ) -> None:
        super().__init__(hosts, np.r_[faint.axes, partner.axes], rest)
        self._faint, self._prior, self._partner = faint.axes, prior, partner
        budget = _EVALUATIONS * len(faint.axes) // (1 + len(rest))
        self._num_kicks = budget // (5 + 6 * len(partner.axes))
        self._blind, self._kicked = prior, [faint.axes]
        if partner.axes[0] in hosts.roles.components:  # Twins, which may then swap roles.
            self._blind = self._near(self._random.choice(hosts.points, _NUM_CENTERS), partner.axes)
            self._kicked.append(partner.axes)
        self._usual = np.mean(hosts.levels - _log_prob([faint, *rest], hosts.points))
        self._next, self._used = self._blind, list[Mixture]()
        self._marginal: Mixture | None = None

    def _search(self, proposal: Products) -> Walkers:
        hosts, (axes, mixture) = self._hosts, self._partner
        self._used.append(self._next)
        points = hosts.kicked(self._faint, self._next.sample(self._num_kicks, self._random))
        shapes = mixture.trils[mixture.classify(points[:, axes])[1].argmax(axis=0)]
        return respond(hosts.evaluate, points, axes, shapes, hosts.floor, self._random)

    def _masses(self) -> np.ndarray:
        """Rough shares of the posterior, by importance sampling with the largest weights cut."""
        points, levels = self._found
        kicks = [q.log_prob(points[:, axes]) for q in self._used for axes in self._kicked]
        logs = levels - _log_prob(self._rest, points) - np.logaddexp.reduce(kicks) - self._usual
        return np.exp(np.minimum(logs, np.quantile(logs, 0.93))) / self._num_kicks

    def _matters(self, mass: float) -> bool:
        return len(self._used) * mass > _NEGLIGIBLE

    def _refit(self, sample: Sample) -> None:
        super()._refit(sample)
        chances = sample.weights / sample.weights.sum()
        aimed = self._near(self._random.choice(sample.points, _NUM_CENTERS, p=chances), self._faint)
        if self.term:
            self._marginal = fitted(self._marginal, sample, self._faint, 16, self._random)
            aimed = blend(self._marginal, aimed, 0.25)
        self._next = blend(aimed, self._blind, _BLIND_SHARE)

    def _near(self, points: np.ndarray, axes: np.ndarray) -> Mixture:
        """Around the values that `points` have on `axes`, at a random scale in each number."""
        shrinkings = 10 ** self._random.uniform(-3, 0, (len(points), 1, len(axes)))
        trils = shrinkings * np.diag(self._prior.trils[0].diagonal())
        return Mixture(np.full(len(points), 1 / len(points)), points[:, axes], trils, HEAVY_DF)


def _log_prob(factors: list[Factor], points: np.ndarray) -> np.ndarray:
    return np.sum([mixture.log_prob(points[:, axes]) for axes, mixture in factors], axis=0)
