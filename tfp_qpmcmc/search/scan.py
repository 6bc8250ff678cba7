"""Trying one component of a state all over its prior, as a periodogram does."""

from typing import NamedTuple

import numpy as np

from tfp_qpmcmc.search.axis_steps import walk_along
from tfp_qpmcmc.search.grating import Grating
from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.response import Response
from tfp_qpmcmc.search.scouts import Walkers

GAIN = 3.0  # In the log-target, from which a peak counts as higher than another.
DEPTH = 10.0  # Below the highest peak, from which another is of no interest.

_TRIALS_PER_CELL, _MAX_TRIALS, _BATCH = 16, 500_000, 10_000
_NUM_CLIMBERS, _NUM_KEPT = 24, 3  # The trials that climb, and those that the rest then follow.
_APART = 4  # Cells between two places that count as different.
_NUM_PROBES = 64
_SILENT_TRIALS = 256, 3  # Values of a component, and the places at which each is tried.


class Peaks(NamedTuple):
    points: np.ndarray  # [N, D]
    levels: np.ndarray  # [N]
    step_sizes: np.ndarray  # That suit each, [N, D].

    def take(self, rows: np.ndarray) -> "Peaks":
        return Peaks(*(x[rows] for x in self))

    @classmethod
    def joined(cls, groups: list["Peaks"]) -> "Peaks":
        return cls(*map(np.concatenate, zip(*groups, strict=True)))


class Scan:
    """A component's place is the number that the data fix best, such as a frequency.

    Args:
      start: one walker.
      components: the axes, [K, d], that move together.
      wide: draws from the prior, [N, D].

    Attributes:
      first: the peak above `start`.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        start: Walkers,
        components: np.ndarray,
        wide: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self._evaluate, self._components = evaluate, components
        self._wide, self._random, self._axes = wide, random, np.arange(wide.shape[1])
        self._spreads = np.subtract(*np.quantile(wide, [0.84, 0.16], axis=0)) / 2
        first = self._climbed(Peaks(*start, self._spreads[np.newaxis] / 100), self._axes, 4)
        self.first = self._responded(first, self._axes, -np.inf)
        point = self.first.points[0]
        gratings = [Grating.along(evaluate, point, x, wide[:, x].ravel()) for x in components.T]
        widths = np.log(self.first.step_sizes[0] / self._spreads)[components].mean(axis=0)
        # Ripples say more than a width, which may be that of a component on no peak at all.
        self._place = int(np.argmax(4 * np.log([x.size for x in gratings]) - widths))
        self._grating = gratings[self._place]

    @property
    def is_too_coarse(self) -> bool:
        """Whether it makes under half of the trials that the ripples call for."""
        return _TRIALS_PER_CELL * self._grating.size > 2 * _MAX_TRIALS

    def around(self, host: Peaks) -> tuple[Peaks, np.ndarray]:
        """The best other places of each component, and what the rest gained by suiting them."""
        alone = Peaks.joined([self._elsewhere(host, axes) for axes in self._components])
        together = self._responded(alone, self._axes, host.levels[0] - DEPTH)
        return together, together.levels - alone.levels

    def are_distinct(self, peaks: Peaks) -> np.ndarray:
        """False for those that have the places of an earlier one, and are not much higher."""
        cells = np.sort(self._grating.cells(peaks.points[:, self._components[:, self._place]]))
        is_near = (np.abs(cells - cells[:, np.newaxis]) <= _APART).all(axis=2)
        is_known = is_near & (peaks.levels[:, np.newaxis] < peaks.levels + GAIN)
        return np.tril(is_known, -1).sum(axis=1) == 0

    def _without(self, host: Peaks, axes: np.ndarray) -> np.ndarray:
        """Its point, [D], with the rest making up for that component if they mostly can."""
        if len(self._components) == 1:
            return host.points[0]
        points = np.tile(host.points, (*_SILENT_TRIALS, 1))
        points[..., axes] = self._random.choice(self._wide[:, axes], (len(points), 1))
        place = axes[self._place]
        points[..., place] = self._random.choice(self._wide[:, place], _SILENT_TRIALS)
        levels = self._evaluate(np.concatenate(points)).reshape(_SILENT_TRIALS)
        # A component is silent if it does not matter where it is.
        with np.errstate(invalid="ignore"):
            row = np.fmin(np.ptp(levels, axis=1), np.inf).argmin()
        silent = Peaks(points[row], levels[row], np.tile(host.step_sizes, (points.shape[1], 1)))
        others, halfway = np.setdiff1d(self._axes, axes), (host.levels[0] + levels[row].max()) / 2
        freed = self._responded(silent, others, halfway, host.levels[0])
        if not np.median(freed.levels) > halfway:
            return host.points[0]
        point = host.points[0].copy()
        # The median forgets what they did to suit its last whisper at one place.
        point[others] = np.median(freed.points[:, others], axis=0)
        return point

    def _chances(self, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """With which a trial draws each of the component's numbers anew, [d].

        Off the peaks a phase matters no more than the place does, and must be drawn to hit one. An
        amplitude matters more, and its prior is mostly far too loud or too soft.
        """
        points = np.tile(point, (len(axes) + 1, _NUM_PROBES, 1))
        points[..., axes[self._place]] = self._random.choice(
            self._wide[:, axes[self._place]], _NUM_PROBES
        )
        for trials, axis in zip(points[1:], axes, strict=True):
            trials[:, axis] = self._random.choice(self._wide[:, axis], _NUM_PROBES)
        levels = np.fmax(self._evaluate(np.concatenate(points)), -1e300).reshape(len(points), -1)
        changes = np.median(np.abs(levels[1:] - levels[0]), axis=1)
        return np.where(changes > 2 * changes[self._place], 0.4, 0.9)

    def _elsewhere(self, host: Peaks, axes: np.ndarray) -> Peaks:
        grating, random, place = self._grating, self._random, axes[self._place]
        size = min(_TRIALS_PER_CELL * grating.size, _MAX_TRIALS)
        cells = (np.arange(size) + random.random()) * (grating.size / size)
        points = np.tile(self._without(host, axes), (size, 1))
        is_drawn = random.random((size, len(axes))) < self._chances(points[0], axes)
        drawn = random.choice(self._wide[:, axes], size)
        points[:, axes] = np.where(is_drawn, drawn, points[:, axes])
        points[:, place] = grating.values(cells)
        batches = np.array_split(points, -(-size // _BATCH))
        levels = np.concatenate([self._evaluate(x) for x in batches])

        rows = _best_apart(levels, cells)[:_NUM_CLIMBERS]
        step_sizes = np.tile(host.step_sizes, (len(rows), 1))
        step_sizes[:, axes] = self._spreads[axes] / 8
        below, above = (grating.values(cells[rows] + side) for side in (-1, 1))
        step_sizes[:, place] = (above - below) / 4
        peaks = self._climbed(Peaks(points[rows], levels[rows], step_sizes), axes, 2)
        cells = grating.cells(peaks.points[:, place])
        rows = _best_apart(peaks.levels, cells)
        is_new = np.abs(cells[rows] - grating.cells(host.points[0, place])) > _APART
        return peaks.take(rows[is_new][:_NUM_KEPT])

    def _climbed(self, peaks: Peaks, axes: np.ndarray, num_stretches: int) -> Peaks:
        step_sizes, own = peaks.step_sizes.copy(), peaks.step_sizes[:, axes]
        ends = walk_along(
            self._evaluate, peaks.points, axes, own, num_stretches, True, self._random
        )
        step_sizes[:, axes] = np.minimum(own, self._spreads[axes])
        return Peaks(*ends[-1], step_sizes)

    def _responded(
        self, peaks: Peaks, axes: np.ndarray, floor: float, top: float = np.inf
    ) -> Peaks:
        shapes = peaks.step_sizes[:, axes, np.newaxis] * np.eye(len(axes))
        ends = Response(self._evaluate, peaks.points, axes, shapes).rise(floor, True, top)
        return Peaks(*ends, peaks.step_sizes)


def _best_apart(levels: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The row of the highest finite level in each stretch of cells, the highest first."""
    order = np.argsort(-levels)[: np.isfinite(levels).sum()]
    return order[np.sort(np.unique(cells[order] // _APART, return_index=True)[1])]
