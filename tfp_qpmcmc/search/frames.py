"""Coordinates in which a mode is in one piece and has no copies: seams turned, roles matched."""

import dataclasses

import numpy as np

from tfp_qpmcmc.proposals.mixture.roles import Roles, shuffled
from tfp_qpmcmc.proposals.mixture.seams import Seams
from tfp_qpmcmc.search.matching import in_roles, learn_roles
from tfp_qpmcmc.search.modes import valley_depth
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers
from tfp_qpmcmc.search.ties import find_ties


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    seams: Seams
    roles: Roles | None

    @classmethod
    def of(
        cls,
        walkers: Walkers,
        components: np.ndarray | None,
        angles: np.ndarray,
        wide: np.ndarray | None = None,
    ) -> "Frame":
        """For the highest `walkers`, with axes `components`, [K, d], and `angles`, [D], bool.

        Args:
          wide: draws from the prior, [N, D], if angles that the data tie are to be looked for.
        """
        points = walkers.points
        count = np.count_nonzero(
            walkers.levels > walkers.levels.max() - 2 * valley_depth(len(angles))
        )
        points = points[np.sort(np.argsort(-walkers.levels)[: max(count, 8)])]
        like = [] if components is None else list(components.T)
        like += list(np.setdiff1d(np.arange(len(angles)), like)[:, np.newaxis])
        like = [axes for axes in like if angles[axes].all()]
        seams = Seams.away_from(points, like)
        if components is None:
            return cls(seams, None)
        turned = seams.turned(points)[0]
        roles = learn_roles(turned, components)
        if wide is not None:
            matched = roles.reordered(points, roles.best_orders(turned))
            if (ties := find_ties(matched, components, wide)) is not None:
                seams = Seams.away_from(points, like, ties)
                roles = learn_roles(seams.turned(points)[0], components)
        return cls(seams, roles)

    def entered(self, walkers: Walkers) -> Walkers:
        points, gains = self.seams.turned(walkers.points)
        points = points if self.roles is None else in_roles(points, self.roles)
        return Walkers(points, walkers.levels + gains)

    def left(
        self, points: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points as the sampler has them, under any labelling, and their log-density's gain."""
        if self.roles is not None:
            points = shuffled(points, self.roles.components, random)
        return self.seams.unturned(points)

    def target(self, evaluate: Evaluate, random: np.random.Generator) -> Evaluate:
        """Each evaluation draws a labelling, so that a near symmetry is averaged over."""

        def framed(points: np.ndarray) -> np.ndarray:
            points, gains = self.left(points, random)
            return evaluate(points) - gains

        return framed
