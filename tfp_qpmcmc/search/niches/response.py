"""Letting some numbers of a state make up for a change in others, by Newton's method."""

import numpy as np

from tfp_qpmcmc.search.probes import Evaluate
from tfp_qpmcmc.search.scouts import Walkers

_MAX_ITERATIONS = 6
_NUM_STEPS = 6
_PROBE = 0.5
_FLAT = 0.3


def respond(
    evaluate: Evaluate,
    points: np.ndarray,
    axes: np.ndarray,
    shapes: np.ndarray,
    floor: float,
    random: np.random.Generator,
    turns: bool = False,
) -> Walkers:
    """Those of `points`, [N, D], that can rise above the level `floor` by changing only `axes`.

    They end about as far from the top as a draw would be.

    Args:
      shapes: the Cholesky factors of those numbers' usual spread at each point, [N, d, d].
      turns: whether to turn those to the axes of the curvature there, in d·(d − 1)/2 evaluations.
    """
    points, levels, width = points.copy(), evaluate(points), len(axes)
    shapes, bends = shapes.copy(), np.ones((len(points), width))

    def tried(rows: np.ndarray, steps: np.ndarray) -> Walkers:
        """After each of the white `steps`, [S, rows, d]."""
        moved = np.tile(points[rows], (len(steps), 1, 1))
        moved[..., axes] += np.einsum("nij,snj->sni", shapes[rows], steps)
        return Walkers(moved, evaluate(np.concatenate(moved)).reshape(len(steps), -1))

    def take(rows: np.ndarray, new: Walkers, moves: np.ndarray) -> None:
        points[rows[moves]], levels[rows[moves]] = new.take(moves)

    rows = np.flatnonzero(np.isfinite(levels))
    probes = _PROBE * np.concatenate([np.eye(width), -np.eye(width)])[:, np.newaxis]
    first, second = np.tril_indices(width, -1)
    corners = probes[first] + probes[second]
    for _ in range(_MAX_ITERATIONS):
        if not len(rows):
            break
        rises = tried(rows, np.repeat(probes, len(rows), axis=1)).levels - levels[rows]
        above, below = np.split(np.where(np.isfinite(rises), rises, 0).T, 2, axis=1)
        seconds, firsts = above + below, above - below
        if turns:
            rises = tried(rows, np.repeat(corners, len(rows), axis=1)).levels - levels[rows]
            crosses = np.where(np.isfinite(rises), rises, 0).T - above[:, first] - above[:, second]
            hessians = seconds[..., np.newaxis] * np.eye(width)
            hessians[:, first, second] = crosses
            seconds, rotations = np.linalg.eigh(hessians)
            shapes[rows], firsts = (
                shapes[rows] @ rotations,
                np.einsum("ni,nij->nj", firsts, rotations),
            )
        bends[rows] = np.maximum(np.abs(seconds) / _PROBE**2, _FLAT)
        steps = firsts / (2 * _PROBE * bends[rows])
        # Far from the top every number seems to help, as a noise level does, but one is the cure.
        is_best = np.arange(width) == (steps**2 * bends[rows]).argmax(axis=1, keepdims=True)
        ends = tried(rows, np.array([steps, 0.4 * steps, steps * is_best]))
        best = Walkers(*(x[ends.levels.argmax(axis=0), np.arange(len(rows))] for x in ends))
        gains = best.levels - levels[rows]
        take(rows, best, gains > 0)
        rows = rows[gains > np.maximum((floor - levels[rows]) / 2, 1)]

    rows = np.flatnonzero(levels > floor)
    for _ in range(_NUM_STEPS if len(rows) else 0):
        steps = 1.7 * random.standard_normal((len(rows), width)) / np.sqrt(width * bends[rows])
        new = Walkers(*(x[0] for x in tried(rows, steps[np.newaxis])))
        take(rows, new, new.levels + random.standard_exponential(len(rows)) > levels[rows])
    return Walkers(points, levels).take(rows)
