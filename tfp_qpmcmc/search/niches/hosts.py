"""Ordinary draws, in which a faint component is given other values."""

import numpy as np

from tfp_qpmcmc.proposals.mixture.product import Products
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers

STICKY = 6.0  # The excess log-weight that holds a chain up.
_HEAVY = 3.5  # And that which makes a point worth keeping.


class Hosts:
    """Walkers that `products` covers well. Their levels include the share of their `roles`.

    Attributes:
      floor: the log-target below which a point is of no interest.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        products: Products,
        roles: Roles,
        walkers: Walkers,
        random: np.random.Generator,
    ) -> None:
        self.evaluate, self.products, self.roles, self.random = evaluate, products, roles, random
        self.floor = np.quantile(walkers.levels, 0.01) - 2
        walkers = self._with_shares(walkers)
        log_weights = walkers.levels - products.log_prob(walkers.points)
        self._score = log_weights.mean()
        self.points, self.levels = walkers.take(log_weights < self._score + 1)

    def kicked(self, axes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Random hosts, [N, D], with `values`, [N, d], on `axes`."""
        points = self.random.choice(self.points, len(values))
        points[:, axes] = values
        return points

    def excess(self, found: Walkers, proposal: Products) -> np.ndarray:
        """How far the log-weights of points from `underrated` exceed the usual, [N]."""
        return found.levels - proposal.log_prob(found.points) - self._score

    def underrated(self, found: Walkers, axes: np.ndarray) -> Walkers:
        """The heavy ones of `found`, held as hosts are. Any that swap roles off `axes` go."""
        found = found.take(found.levels > self.floor)
        points = self.roles.matched(found.points, self.random)
        is_own = np.delete(points != found.points, axes, axis=1).sum(axis=1) == 0
        found = self._with_shares(Walkers(points, found.levels).take(is_own))
        return found.take(self.excess(found, self.products) > _HEAVY)

    def _with_shares(self, walkers: Walkers) -> Walkers:
        return Walkers(walkers.points, walkers.levels + self.roles.log_share(walkers.points))
