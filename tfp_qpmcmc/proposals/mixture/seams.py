"""Cutting each angle's circle where the target has least mass, in NumPy.

An angle's number z stands for the place sigmoid(z) on a circle of length 1, so a mode across the
seam is two modes, at opposite ends of the axis. With the seam turned away it is one again.

Where the data fix only the sum of two angles, or their difference, the mode is a ridge that winds
round both circles and crosses any seam. So that sum takes the place of one of them.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.special

_CUTS = (np.arange(64) + 0.5) / 64
EDGE = 1e-15  # No place comes nearer to a seam, so that its number stays finite.


class Ties(NamedTuple):
    """The place on each of `axes`, [K], gains `sign` times that on its one of `partners`, [K].

    Attributes:
      is_normal: whether the normal distribution function gives their places, and not the sigmoid.
    """

    axes: np.ndarray
    partners: np.ndarray
    sign: int
    is_normal: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Seams:
    """Attributes: cuts: the place of each axis's new seam, [D], or 0 where it keeps its own.

    Tied axes and their partners have a new one.
    """

    cuts: np.ndarray
    ties: Ties | None = None

    @classmethod
    def away_from(
        cls, points: np.ndarray, angles: list[np.ndarray], ties: Ties | None = None
    ) -> "Seams":
        """Far from `points`, [N, D]. The axes in each entry of `angles` share one cut."""
        cuts, places = np.zeros(points.shape[1]), scipy.special.expit(points)
        if ties is not None:
            angles = [*angles, ties.axes, ties.partners]
            own, other = (places_of(points[:, axes], ties.is_normal) for axes in angles[-2:])
            places[:, ties.axes], places[:, ties.partners] = own + ties.sign * other, other
        for axes in angles:
            gaps = places[:, axes].reshape(-1, 1) - _CUTS
            cuts[axes] = _CUTS[np.log(np.sin(np.pi * gaps) ** 2 + 0.01).sum(axis=0).argmax()]
        return cls(cuts, ties)

    @functools.cached_property
    def inverse(self) -> "Seams":
        """The seams whose `turned` undoes this one's."""
        if self.ties is None:
            return Seams(-self.cuts)
        cuts, (axes, partners, sign, _) = -self.cuts, self.ties
        cuts[axes] += sign * self.cuts[partners]
        return Seams(cuts, self.ties._replace(sign=-sign))

    @functools.cached_property
    def plain_cuts(self) -> np.ndarray:
        """`cuts`, but 0 on tied axes and their partners."""
        tied = [] if self.ties is None else self.ties[:2]
        return np.where(np.isin(np.arange(len(self.cuts)), tied), 0, self.cuts)

    def turned(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points [N, D] as seen from the new seams, and what their log-density gains, [N]."""
        if self.ties is None and not self.cuts.any():
            return points, np.zeros(len(points))
        result, axes = points.copy(), np.flatnonzero(self.plain_cuts)
        result[:, axes], gains = around(points[:, axes], -self.cuts[axes])
        if self.ties is not None:
            axes = np.concatenate(self.ties[:2])
            result[:, axes], more = _tied(points.T[axes], self.cuts[axes], self.ties)
            gains += more
        return result, gains

    def unturned(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `turned`."""
        return self.inverse.turned(points)


def places_of(numbers: np.ndarray, is_normal: bool) -> np.ndarray:
    return scipy.special.ndtr(numbers) if is_normal else 1 / (1 + np.exp(-numbers.clip(-99, 99)))


def around(numbers: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moves `numbers`, [N, d], round their circles. Also gives their log-density's gain, [N]."""
    sizes = np.abs(numbers)
    small = np.exp(-sizes)
    places = _wrapped(np.where(numbers > 0, 1, small) / (1 + small) + shifts)
    below, above = np.log(places), np.log1p(-places)
    return below - above, (below + above + sizes + 2 * np.log1p(small)).sum(axis=1)


def _tied(columns: np.ndarray, cuts: np.ndarray, ties: Ties) -> tuple[np.ndarray, np.ndarray]:
    """As `around`, for the numbers [2·K, N] on the tied axes and then on their partners."""
    old, size = places_of(columns, ties.is_normal).clip(EDGE, 1 - EDGE), len(ties.axes)
    new = old - cuts[:, np.newaxis]
    new[:size] += ties.sign * old[size:]
    new = _wrapped(new)
    if ties.is_normal:
        numbers = scipy.special.ndtri(new)
        return numbers.T, (columns**2 - numbers**2).sum(axis=0) / 2
    slopes = new * (1 - new) / (old * (1 - old))
    return np.log(new / (1 - new)).T, np.log(slopes[:size] * slopes[size:]).sum(axis=0)


def _wrapped(places: np.ndarray) -> np.ndarray:
    return np.clip(places - np.floor(places), EDGE, 1 - EDGE)
