"""Cutting each angle's circle where the target has least mass, in NumPy.

An angle's number z stands for the place sigmoid(z) on a circle of length 1, so a mode across the
seam is two modes, at opposite ends of the axis. With the seam turned away it is one again.
"""

import dataclasses

import numpy as np
import scipy.special

_CUTS = (np.arange(64) + 0.5) / 64
EDGE = 1e-15  # No place comes nearer to a seam, so that its number stays finite.


@dataclasses.dataclass(frozen=True, eq=False)
class Seams:
    """Attributes: cuts: the place of each axis's new seam, [D], or 0 where it keeps its own."""

    cuts: np.ndarray

    @classmethod
    def away_from(cls, points: np.ndarray, angles: list[np.ndarray]) -> "Seams":
        """Far from `points`, [N, D]. The axes in each entry of `angles` share one cut."""
        cuts = np.zeros(points.shape[1])
        for axes in angles:
            gaps = scipy.special.expit(points[:, axes]).reshape(-1, 1) - _CUTS
            cuts[axes] = _CUTS[np.log(np.sin(np.pi * gaps) ** 2 + 0.01).sum(axis=0).argmax()]
        return cls(cuts)

    def turned(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points [N, D] as seen from the new seams, and what their log-density gains, [N]."""
        return self._shifted(points, -self.cuts)

    def unturned(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `turned`."""
        return self._shifted(points, self.cuts)

    def _shifted(self, points: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        axes = np.flatnonzero(shifts)
        if not len(axes):
            return points, np.zeros(len(points))
        result = points.copy()
        result[:, axes], gains = around(points[:, axes], shifts[axes])
        return result, gains


def around(numbers: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moves `numbers`, [N, d], round their circles. Also gives their log-density's gain, [N]."""
    sizes = np.abs(numbers)
    small = np.exp(-sizes)
    places = np.where(numbers > 0, 1, small) / (1 + small) + shifts
    places = np.clip(places - np.floor(places), EDGE, 1 - EDGE)
    below, above = np.log(places), np.log1p(-places)
    return below - above, (below + above + sizes + 2 * np.log1p(small)).sum(axis=1)
