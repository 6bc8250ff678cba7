"""A mixture of multivariate Student-t distributions, in NumPy."""

import dataclasses
import functools
import math

import numpy as np

from tfp_qpmcmc.proposals.mixture import quick

_CACHE = 2**15  # Numbers. NumPy is several times faster on arrays that stay in the cache.


def pieces(count: int, width: int) -> list[slice]:
    """Slices of `count` rows, each few enough for an array with `width` numbers a row."""
    size = max(_CACHE // width, 64)
    return [slice(first, first + size) for first in range(0, count, size)]


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """K components in D dimensions, in float64.

    Attributes:
      weights: [K], summing to 1.
      means: [K, D].
      trils: Cholesky factors of the scale matrices, [K, D, D].
      df: the degrees of freedom of every component.
    """

    weights: np.ndarray
    means: np.ndarray
    trils: np.ndarray
    df: float

    @functools.cached_property
    def inverses(self) -> np.ndarray:
        # Rows of equal size first, or pivoting would go by the units of the parameters.
        sizes = np.abs(self.trils).max(axis=2)
        return np.tril(np.linalg.inv(self.trils / sizes[..., np.newaxis])) / sizes[:, np.newaxis]

    @functools.cached_property
    def log_heights(self) -> np.ndarray:
        """Each component's weighted log-density at its mean, [K]."""
        df, dimension = self.df, self.means.shape[1]
        constant = math.lgamma((df + dimension) / 2) - math.lgamma(df / 2)
        constant -= dimension / 2 * math.log(df * math.pi)
        log_volumes = np.log(np.abs(self.trils.diagonal(0, 1, 2))).sum(axis=1)
        with np.errstate(divide="ignore"):
            return np.log(self.weights) - log_volumes + constant

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, [K, N], of points [N, D]."""
        center, whitening = self._whitening
        columns = np.ones((len(center) + 1, len(points)))
        np.subtract(points.T, center[:, np.newaxis], out=columns[:-1])
        result = np.empty((len(self.weights), len(points)))
        if quick.IS_ALLOWED.get() and (quadratics := self._quadratics) is not None:
            for piece in pieces(len(points), quadratics.shape[1] // 2):
                np.matmul(quadratics, quick.monomials(columns[:, piece]), out=result[:, piece])
            return np.abs(result, out=result)
        for piece in pieces(len(points), len(whitening)):
            white = (whitening @ columns[:, piece]).reshape(*self.means.shape, -1)
            np.einsum("kdn,kdn->kn", white, white, out=result[:, piece])
        return result

    @functools.cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre, and one matrix [K·D, D + 1] that whitens offsets from it for all components."""
        center = self.means[self.log_heights.argmax()]  # The narrowest has the most to lose.
        shifts = self.inverses @ (center - self.means)[..., np.newaxis]
        return center, np.concatenate([self.inverses, shifts], 2).reshape(-1, len(center) + 1)

    @functools.cached_property
    def _quadratics(self) -> np.ndarray | None:
        center, whitening = self._whitening
        if len(self.weights) <= 4:  # The monomials would cost more than they save.
            return None
        reaches = np.abs(self.means - center) + np.abs(self.trils).sum(axis=2)
        return quick.quadratics(whitening.reshape(*self.means.shape, -1), reaches)

    def classify(
        self, points: np.ndarray, distances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, [N], and the probability of each component given the point, [K, N]."""
        top, terms = self._terms(self.distances(points) if distances is None else distances)
        total = terms.sum(axis=0)
        terms /= total
        return top + np.log(total), terms

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        result = np.empty(len(points))
        for piece in pieces(len(points), len(self.weights)):
            top, terms = self._terms(self.distances(points[piece]))
            result[piece] = top + np.log(terms.sum(axis=0))
        return result

    def _terms(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the largest weighted density, [N], and each relative to it, [K, N]."""
        order = self.df + self.means.shape[1]
        if quick.IS_ALLOWED.get() and order == round(order):
            return quick.terms(distances, self.log_heights, self.df, round(order))
        terms = np.log1p(distances / self.df)
        terms *= -order / 2
        terms += self.log_heights[:, np.newaxis]
        top = terms.max(axis=0)
        terms -= top
        return top, np.exp(terms, out=terms)

    def sample(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Independent draws, [size, D]."""
        components = random.choice(len(self.weights), size, p=self.weights)
        points = random.standard_normal((size, self.means.shape[1]))
        points /= np.sqrt(random.chisquare(self.df, (size, 1)) / self.df)
        return self.means[components] + self.shaped(points, components)

    def shaped(self, noise: np.ndarray, components: np.ndarray) -> np.ndarray:
        """White `noise`, [N, D], with each row given the shape of its component, [N]."""
        order = np.argsort(components, kind="stable")
        groups = np.split(noise[order], np.bincount(components).cumsum()[:-1])
        result = np.empty_like(noise)
        result[order] = np.concatenate([x @ self.trils[k].T for k, x in enumerate(groups)])
        return result

    def reweighted(self, weights: np.ndarray) -> "Mixture":
        return dataclasses.replace(self, weights=weights / weights.sum())

    def widened(self, factor: float) -> "Mixture":
        return dataclasses.replace(self, trils=factor * self.trils)

    def take(self, components: np.ndarray) -> "Mixture":
        """The mixture of some components, by index or by mask."""
        weights = self.weights[components]
        return Mixture(
            weights / weights.sum(), self.means[components], self.trils[components], self.df
        )


def drawn_components(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One for each point, [N], by the `chances`, [K, N], that `Mixture.classify` gives."""
    return (chances.cumsum(axis=0)[:-1] < random.random(chances.shape[1])).sum(axis=0)


def blend(first: Mixture, second: Mixture, share: float) -> Mixture:
    """The components of both, with the first's tails, and `share` of the weight in the second."""
    return Mixture(
        np.concatenate([(1 - share) * first.weights, share * second.weights]),
        np.concatenate([first.means, second.means]),
        np.concatenate([first.trils, second.trils]),
        first.df,
    )
