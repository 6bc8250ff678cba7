"""Letting some numbers of a state make up for a change in others, by Newton's method."""

import numpy as np

from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers

_MAX_ITERATIONS = 6
_NUM_STEPS = 6
_PROBE = 0.5
_FLAT = 0.3


class Response:
    """Raises `points`, [N, D], by changing only `axes`.

    Args:
      shapes: the Cholesky factors of those numbers' usual spread at each point, [N, d, d].
    """

    def __init__(
        self, evaluate: Evaluate, points: np.ndarray, axes: np.ndarray, shapes: np.ndarray
    ) -> None:
        self._evaluate, self._axes, self._shapes = evaluate, axes, shapes.copy()
        self._walkers = Walkers(points.copy(), evaluate(points))
        self._bends = np.ones((len(points), len(axes)))

    def rise(self, floor: float, turns: bool, top: float = np.inf) -> Walkers:
        """All the points. One that is too slow to reach the level `floor` stops early.

        Args:
          turns: whether to turn the shapes to the curvature's axes, in d·(d − 1)/2 evaluations.
          top: a level that they will hardly pass. It bounds a step from where the curvature
            vanishes, as it does for a log-amplitude at half of its best value.
        """
        levels, shapes, bends, width = (
            self._walkers.levels,
            self._shapes,
            self._bends,
            len(self._axes),
        )
        rows = np.flatnonzero(np.isfinite(levels))
        probes = _PROBE * np.concatenate([np.eye(width), -np.eye(width)])[:, np.newaxis]
        first, second = np.tril_indices(width, -1)
        corners = probes[first] + probes[second]
        for _ in range(_MAX_ITERATIONS):
            if not len(rows):
                break
            rises = self._tried(rows, np.repeat(probes, len(rows), axis=1)).levels - levels[rows]
            above, below = np.split(np.where(np.isfinite(rises), rises, 0).T, 2, axis=1)
            seconds, firsts = above + below, above - below
            if turns and width > 1:
                rises = (
                    self._tried(rows, np.repeat(corners, len(rows), axis=1)).levels - levels[rows]
                )
                crosses = (
                    np.where(np.isfinite(rises), rises, 0).T - above[:, first] - above[:, second]
                )
                hessians = seconds[..., np.newaxis] * np.eye(width)
                hessians[:, first, second] = crosses
                seconds, rotations = np.linalg.eigh(hessians)
                shapes[rows], firsts = (
                    shapes[rows] @ rotations,
                    np.einsum("ni,nij->nj", firsts, rotations),
                )
            bends[rows] = np.maximum(np.abs(seconds) / _PROBE**2, _FLAT)
            steps = firsts / (2 * _PROBE * bends[rows])
            promised = (steps**2 * bends[rows]).sum(axis=1) / 2
            steps /= np.maximum(promised / np.maximum(top - levels[rows], 1), 1)[:, np.newaxis]
            # Far from the top all numbers seem to help, as a noise level does, but one cures.
            is_best = np.arange(width) == (steps**2 * bends[rows]).argmax(axis=1, keepdims=True)
            ends = self._tried(rows, np.array([steps, 0.4 * steps, steps * is_best]))
            best = Walkers(*(x[ends.levels.argmax(axis=0), np.arange(len(rows))] for x in ends))
            gains = best.levels - levels[rows]
            self._take(rows, best, gains > 0)
            rows = rows[gains > np.maximum((floor - levels[rows]) / 2, 1)]
        return self._walkers

    def spread(self, floor: float, random: np.random.Generator) -> Walkers:
        """The points above `floor`, about as far from their tops as a draw would be."""
        (points, levels), bends, width = self._walkers, self._bends, len(self._axes)
        rows = np.flatnonzero(levels > floor)
        for _ in range(_NUM_STEPS if len(rows) else 0):
            steps = 1.7 * random.standard_normal((len(rows), width)) / np.sqrt(width * bends[rows])
            new = Walkers(*(x[0] for x in self._tried(rows, steps[np.newaxis])))
            self._take(
                rows, new, new.levels + random.standard_exponential(len(rows)) > levels[rows]
            )
        return Walkers(points, levels).take(rows)

    def _tried(self, rows: np.ndarray, steps: np.ndarray) -> Walkers:
        """After each of the white `steps`, [S, rows, d]."""
        moved = np.tile(self._walkers.points[rows], (len(steps), 1, 1))
        moved[..., self._axes] += np.einsum("nij,snj->sni", self._shapes[rows], steps)
        return Walkers(moved, self._evaluate(np.concatenate(moved)).reshape(len(steps), -1))

    def _take(self, rows: np.ndarray, new: Walkers, moves: np.ndarray) -> None:
        points, levels = self._walkers
        points[rows[moves]], levels[rows[moves]] = new.take(moves)
