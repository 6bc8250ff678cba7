"""Scouts: walkers that start far apart, and each climb to the mode whose basin they are in.

They are not tempered, so a mode is found by the size of its basin, whatever its height.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.spatial

from tfp_qpmcmc.models.priors.prior import Prior
from tfp_qpmcmc.search.probes import Evaluate

_BLOCK = 256  # Scouts learn from others in their block, which keeps the cost linear.
_SNAPSHOTS = 3
_MAX_ROUNDS = 80
_MAX_RISING = 0.1
_WATCH = 4  # One scout in so many never rests.
_MAX_REACH = 1e13  # In ordinary units. A scout beyond it has run away.
_MAX_LEVEL = 1e30


class Walkers(NamedTuple):
    points: np.ndarray  # [N, D]
    levels: np.ndarray  # Their log-targets, [N].

    def take(self, rows: np.ndarray) -> "Walkers":
        return Walkers(self.points[rows], self.levels[rows])


def joined(groups: list[Walkers]) -> Walkers:
    return Walkers(*map(np.concatenate, zip(*groups, strict=True)))


class SearchSpace(NamedTuple):
    """What is known of the target before any scout sets out."""

    starts: Walkers  # The user's.
    scales: np.ndarray  # [D], of the target at the first start.
    units: np.ndarray  # [D]
    bounded: np.ndarray  # [D], bool: the axes that the bijector maps onto a finite range.
    prior: Prior | None
    angles: np.ndarray  # [D], bool
    shapes: list[tuple[int, ...]]  # Of the state's parts.
    walls: np.ndarray = np.array([[-np.inf], [np.inf]])  # Below and above, [2, D].

    @property
    def is_enclosed(self) -> bool:
        boxed = np.isfinite(self.walls).all(axis=0)
        return self.prior is not None or bool((boxed | self.bounded).all())


def spread(
    evaluate: Evaluate, space: SearchSpace, size: int, random: np.random.Generator
) -> Walkers:
    """Scouts over the prior or the walls where there are any, and else around the starts."""
    homes = space.starts.take(np.arange(size) % len(space.starts.points))
    shape, near = homes.points.shape, np.arange(size) % 4 == 3
    # Radii of many sizes, since nothing tells how far apart the modes are.
    radii = 10 ** np.where(near, random.uniform(0, 2, size), random.uniform(-0.3, 1.5, size))
    reach = np.where(near[:, np.newaxis], space.scales, space.units) * radii[:, np.newaxis]
    points = homes.points + reach * random.standard_normal(shape)

    low, high = space.walls
    boxed = np.isfinite(high - low) & ~space.bounded
    wide = np.arange(size)[:, np.newaxis] % 8 != 7
    with np.errstate(invalid="ignore"):
        points = np.where(wide & boxed, low + (high - low) * random.random(shape), points)
    points = np.where(wide & space.bounded, random.logistic(size=shape), points)
    if space.prior is not None:
        prior = space.prior.draw(size, random)
        usable = np.abs(prior - homes.points) < 1e6 * space.units  # A vague prior overflows.
        points = np.where(wide & usable, prior, points)
    # In many dimensions such draws all lie far out, where the widest mode hides the narrow ones.
    inner = np.arange(size) % 8 < 3 * (shape[1] > 3)
    middle = np.median(points, axis=0)
    points[inner] = middle + (points[inner] - middle) * random.uniform(0.1, 0.8, (inner.sum(), 1))

    return _placed(evaluate, points, homes.points, space)


def mirrored(
    evaluate: Evaluate,
    scouts: Walkers,
    middle: np.ndarray,
    space: SearchSpace,
    size: int,
    random: np.random.Generator,
) -> Walkers:
    """Scouts on the far side of the first start, or of `middle`, from those that have arrived.

    In many dimensions a narrow mode's basin can be too small to hit by chance. This finds it when
    a symmetry made it, or when the user started between the modes.
    """
    start = space.starts.points[0]
    centers = np.where(np.arange(size)[:, np.newaxis] % 2 == 0, start, middle)
    offsets = random.choice(scouts.points, size) - centers
    points = centers - offsets * random.uniform(0.6, 1.6, (size, 1))
    return _placed(evaluate, points, np.broadcast_to(start, points.shape), space)


def _placed(
    evaluate: Evaluate, points: np.ndarray, homes: np.ndarray, space: SearchSpace
) -> Walkers:
    """Draws the points that lie outside the support in towards their homes."""
    levels, (low, high) = evaluate(points), space.walls
    for attempt in range(12):
        lost = np.flatnonzero(np.isneginf(levels))
        if not len(lost):
            break
        offsets = points[lost] - homes[lost]
        outside = (points[lost] < low) | (points[lost] > high)
        points[lost] = homes[lost] + np.where(outside, -offsets, offsets) * 0.7 ** (attempt + 1)
        levels[lost] = evaluate(points[lost])
    return Walkers(points, levels).take(np.isfinite(levels))


def climb(
    evaluate: Evaluate,
    scouts: Walkers,
    guides: np.ndarray,
    space: SearchSpace,
    random: np.random.Generator,
    may_rest: bool = False,
) -> Walkers:
    """Takes Metropolis steps until few scouts still rise.

    Args:
      guides: points, [any, D], which stand still. They and the other scouts shape the steps.
      may_rest: whether most of those that have reached the top wait there for the others.
    """
    blocks = np.array_split(random.permutation(len(scouts.points)), _blocks(len(scouts.points)))
    guides = random.permutation(guides)[:_BLOCK]
    ends = [_climb(evaluate, scouts.take(x), guides, space, random, may_rest) for x in blocks]
    order = np.argsort(np.concatenate(blocks))
    return joined(ends).take(order)


def have_run_away(scouts: Walkers, space: SearchSpace) -> np.ndarray:
    distances = np.abs(scouts.points - space.starts.points[0]) / space.units
    return (distances > _MAX_REACH).any(axis=1) | (scouts.levels > _MAX_LEVEL)


def standardized(points: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Points in units of their own spread, which a few far ones do not sway."""
    low, middle, high = np.quantile(points, [0.1, 0.5, 0.9], axis=0)
    return (points - middle) / np.where(high > low, high - low, scales)


def nearest(points: np.ndarray, pool: np.ndarray, count: int) -> np.ndarray:
    """The indices, [N, count], of the points of `pool` that are nearest to each of `points`."""
    count = min(count, len(pool))
    return np.concatenate(
        [
            scipy.spatial.distance.cdist(rows, pool, "sqeuclidean").argpartition(count - 1)[
                :, :count
            ]
            for rows in np.array_split(points, _blocks(len(points)))
        ]
    )


def _blocks(size: int) -> int:
    return max(round(size / _BLOCK), 1)


def _climb(
    evaluate: Evaluate,
    scouts: Walkers,
    guides: np.ndarray,
    space: SearchSpace,
    random: np.random.Generator,
    may_rest: bool,
) -> Walkers:
    size, dimension = scouts.points.shape
    points, levels = scouts.points.copy(), scouts.levels.copy()
    step_sizes, num_steps = np.full((2, size), dimension**-0.5), 8 + dimension
    snapshots, history = [points.copy()], [levels.copy()]
    for _ in range(_MAX_ROUNDS):
        is_resting = may_rest & _may_rest(history, dimension)
        active = np.flatnonzero(~have_run_away(Walkers(points, levels), space) & ~is_resting)
        if not len(active):
            break
        pool = np.concatenate([guides, *snapshots[-_SNAPSHOTS:]])
        offsets = _offsets(points[active], pool, space.scales, num_steps, random)
        for number, offset in enumerate(offsets):
            sizes = step_sizes[int(number % 4 == 0)]
            proposed = points[active] + sizes[active, np.newaxis] * offset
            values = evaluate(proposed)
            accepted = values + random.standard_exponential(len(active)) > levels[active]
            points[active[accepted]], levels[active[accepted]] = (
                proposed[accepted],
                values[accepted],
            )
            sizes[active] = np.clip(sizes[active] * np.where(accepted, 1.7, 0.8), 1e-12, 10)
        snapshots.append(points.copy())
        history.append(levels.copy())
        if _have_settled(history, dimension, is_resting):
            break
    return Walkers(points, levels)


def _offsets(
    points: np.ndarray,
    pool: np.ndarray,
    scales: np.ndarray,
    num_steps: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Steps, [num_steps, N, D], shaped like the neighbourhood of each point in `pool`.

    Most are differences of two neighbours, which follow a ridge at any angle. Every fourth has
    independent coordinates, and reaches the directions in which the neighbours agree.
    """
    size, dimension = points.shape
    pool = np.unique(pool, axis=0)
    standard = standardized(np.concatenate([points, pool]), scales)
    neighbors = pool[nearest(standard[:size], standard[size:], 12 + 3 * dimension)]
    count, rows = neighbors.shape[1], np.arange(size)
    first = random.integers(count, size=(num_steps, size))
    second = (first + random.integers(1, max(count, 2), size=first.shape)) % count
    offsets = neighbors[rows, first] - neighbors[rows, second]
    offsets *= random.uniform(0.5, 1.5, (num_steps, size, 1))
    spreads = np.abs(offsets).mean(axis=0)
    spreads = np.where(spreads > 0, spreads, scales)
    plain = (np.arange(num_steps) % 4 == 0)[:, np.newaxis] | ~offsets.any(axis=2)
    noise = random.standard_normal(offsets.shape)
    return np.where(plain[..., np.newaxis], spreads * noise, offsets)


def _chance(dimension: int) -> float:
    """How far a scout's log-target wanders within a mode."""
    return 2 + 2 * math.sqrt(dimension)


def _may_rest(history: list[np.ndarray], dimension: int) -> np.ndarray:
    """The scouts, [N], that began and ended a round near the top. Some keep watch for more."""
    levels, top = history[-1], history[-1].max() - _chance(dimension)
    is_watch = np.arange(len(levels)) % _WATCH == 0
    return (len(history) > 2) & (np.min(history[-2:], axis=0) > top) & ~is_watch


def _have_settled(history: list[np.ndarray], dimension: int, is_resting: np.ndarray) -> bool:
    """Whether few scouts rose by more than chance in the last rounds."""
    levels, before = history[-1], history[max(len(history) - 4, 0)]
    chance = _chance(dimension)
    gains = levels - before
    rising = gains > chance
    # One that would take ages to catch up, as on a badly scaled target, is no reason to go on.
    hopeful = gains > levels.max() / 10 - levels / 10
    drift = np.clip(gains, -chance, chance)[(hopeful | (np.abs(gains) <= chance)) & ~is_resting]
    settled = (
        len(history) > 4
        and (rising & hopeful).mean() < _MAX_RISING
        and levels.max() < before.max() + chance
        and len(drift) > 0
        and np.median(drift) < chance / 8
    )
    return bool(settled)
