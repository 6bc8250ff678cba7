"""The narrow peaks on which a faint component can sit. A scan finds them, as a periodogram does."""

import numpy as np

from tfp_qpmcmc.proposals.mixture.density import Mixture
from tfp_qpmcmc.proposals.mixture.product import Factor, Products
from tfp_qpmcmc.search.niches.cover import Cover
from tfp_qpmcmc.search.niches.hosts import Hosts
from tfp_qpmcmc.search.scouts import Walkers, joined

_NUM_HOSTS = 8
_NUM_TRIALS, _NUM_CLIMBERS = 2000, 24  # In each host. The trials are for each number.
_NUM_TRACERS = 128
_MAX_EXCESS = 8.0  # Beyond it all places are traced alike, or one would take every tracer.
_NUM_SWEEPS, _NUM_STRETCHES = 6, 4


class Needles(Cover):
    """Args: trials: gives the values of the `faint` component that the scan tries."""

    _PATIENCE = 4

    def __init__(
        self, hosts: Hosts, faint: Factor, trials: Mixture, axes: np.ndarray, rest: list[Factor]
    ) -> None:
        super().__init__(hosts, axes, rest)
        self._faint, self._trials = faint, trials
        self._scales = hosts.points.std(axis=0)
        self._scales[faint.axes] = 0.01 * trials.trils[0].diagonal()

    def _search(self, proposal: Products) -> Walkers:
        """Climbs from a new scan. Then walkers trace the heaviest places, new or old."""
        hosts, points = self._hosts, np.concatenate([self._scan() for _ in range(_NUM_HOSTS)])
        # Only upwards, or a point on the flank of a needle would slip off.
        tops = self._walked(points, self._faint.axes, 2, is_greedy=True)[-1]
        known = joined([self._found, hosts.underrated(tops, self._axes)])
        if not len(known.points):
            return known
        chances = np.exp(np.minimum(hosts.excess(known, proposal), _MAX_EXCESS))
        points = self._random.choice(known.points, _NUM_TRACERS, p=chances / chances.sum())
        return joined(self._walked(points, self._axes, _NUM_STRETCHES + 1, is_greedy=False)[1:])

    def _scan(self) -> np.ndarray:
        """The most surprising trials in one host, since levels do not compare between hosts."""
        (axes, known), random = self._faint, self._random
        size = _NUM_TRIALS * len(axes)
        points = np.tile(random.choice(self._hosts.points), (size, 1))
        points[:, axes] = values = self._trials.sample(size, random)
        levels = self._hosts.evaluate(points)
        high = np.argsort(self._trials.log_prob(values) - levels)[: size // 10]
        return points[high[np.argsort(known.log_prob(values[high]) - levels[high])[:_NUM_CLIMBERS]]]

    def _walked(
        self, points: np.ndarray, axes: np.ndarray, num_stretches: int, is_greedy: bool
    ) -> list[Walkers]:
        """Where `points` are after each stretch of steps in one number at a time."""
        evaluate, random, places = self._hosts.evaluate, self._random, []
        levels, step_sizes = evaluate(points), np.outer(self._scales[axes], np.ones(len(points)))
        for _ in range(num_stretches):
            for number in np.tile(np.arange(len(axes)), _NUM_SWEEPS):
                proposed = points.copy()
                proposed[:, axes[number]] += step_sizes[number] * random.standard_normal(
                    len(points)
                )
                values = evaluate(proposed)
                gains = values - levels
                step_sizes[number] *= np.where(gains < -2, 0.5, np.where(np.abs(gains) < 0.5, 2, 1))
                moves = gains + (not is_greedy) * random.standard_exponential(len(points)) > 0
                points[moves], levels[moves] = proposed[moves], values[moves]
            places.append(Walkers(points.copy(), levels.copy()))
        return places
