"""High places that a fitted mixture hardly reaches, and that its own weights so cannot show."""

import numpy as np

from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.proposals.mixture.roles import Roles
from tfp_qpmcmc.search.population import Round, tilts
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import SearchSpace, Walkers, climb

_LOST = 7.0  # A log-weight this far above the usual would hold a chain for a whole run.
_FAR = 5.0  # The most that probes are favoured, which lets them see 1% of the mass.
_NUM_PROBES, _NUM_GUIDES = 8, 128


def lost(scouts: Walkers, mixture: Mixture, last: Round, walkers: Walkers) -> np.ndarray:
    """The scouts, [N, D], that are as high as the walkers, but where the mixture hardly goes."""
    is_high = scouts.levels > np.quantile(walkers.levels, 0.1)
    return scouts.points[
        is_high & (scouts.levels - mixture.log_prob(scouts.points) > last.score + _LOST)
    ]


def beyond_the_edges(
    evaluate: Evaluate,
    mixture: Mixture,
    roles: Roles | None,
    last: Round,
    space: SearchSpace,
    random: np.random.Generator,
) -> np.ndarray:
    """Such places, [N, D], as probes find by walking on from the heaviest points of `last`.

    A mixture that stops short on a curved ridge has even weights, and so seems to fit.
    """

    def tilted(points: np.ndarray) -> np.ndarray:
        levels = evaluate(points) + (0 if roles is None else roles.log_share(points))
        return levels + tilts(levels - mixture.log_prob(points), last.score, _FAR)

    points, (low, typical) = last.sample.points, low_level(mixture, last, random)
    starts = points[np.unique(-last.log_weights, return_index=True)[1][:_NUM_PROBES]]
    guides = points[typical[:_NUM_GUIDES]]
    ends, values = climb(tilted, Walkers(starts, tilted(starts)), guides, space, random)
    levels = values - _FAR  # Of those that are far enough out to count.
    return ends[(levels - mixture.log_prob(ends) > last.score + _FAR) & (levels > low)]


def low_level(
    mixture: Mixture, last: Round, random: np.random.Generator
) -> tuple[float, np.ndarray]:
    """The log-target that 98% of the mass exceeds, and the rows of `last` that it is taken from."""
    points, weights = last.sample[:2]
    typical = random.choice(len(points), 1000, p=weights / weights.sum())
    levels = last.log_weights[typical] + mixture.log_prob(points[typical])
    return np.quantile(levels, 0.02), typical
