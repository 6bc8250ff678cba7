"""A mixture of multivariate Student-t distributions, in NumPy."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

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

    @property
    def order(self) -> float:
        """The power of the radius by which the density falls, far out."""
        return self.df + self.means.shape[1]

    @property
    def is_quick(self) -> bool:
        """Whether its terms are taken by the `quick` arithmetic just now."""
        return quick.PRECISION.get() is not None and self.order == round(self.order)

    @functools.cached_property
    def center(self) -> np.ndarray:
        """The mean of the narrowest component, which has the most to lose by rounding, [D]."""
        return self.means[self.log_heights.argmax()]

    def columns(self, points: np.ndarray) -> np.ndarray:
        """The offsets of points [N, D] from the `center`, with a 1 appended, [D + 1, N]."""
        columns = np.empty((len(self.center) + 1, len(points)))
        np.subtract(points.T, self.center[:, np.newaxis], out=columns[:-1])
        columns[-1] = 1
        return columns

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances, [K, N], of points [N, D]."""
        columns, result = self.columns(points), np.empty((len(self.weights), len(points)))
        # For a few components, the monomials would cost more than they save.
        if quick.PRECISION.get() and len(result) > 4 and self._quadratics is not None:
            for piece in pieces(len(points), self._quadratics.shape[1] // 2):
                np.matmul(
                    self._quadratics, quick.monomials(columns[:, piece]), out=result[:, piece]
                )
            return np.abs(result, out=result)
        whitening = self._whitening.reshape(-1, len(columns))
        for piece in pieces(len(points), len(whitening)):
            white = (whitening @ columns[:, piece]).reshape(*self.means.shape, -1)
            np.einsum("kdn,kdn->kn", white, white, out=result[:, piece])
        return result

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        """Of `columns`, for each component, [K, D, D + 1]."""
        shifts = self.inverses @ (self.center - self.means)[..., np.newaxis]
        return np.concatenate([self.inverses, shifts], 2)

    @functools.cached_property
    def _reaches(self) -> np.ndarray:
        """How far each component's own points lie from the `center`, [K, D]."""
        return np.abs(self.means - self.center) + np.abs(self.trils).sum(axis=2)

    @functools.cached_property
    def _quadratics(self) -> np.ndarray | None:
        """The `distances` from the monomials of `columns`, [K, F], unless those would cancel."""
        return quick.quadratics(self._whitening, self._reaches, np.float64)

    @functools.cached_property
    def _discounts(self) -> np.ndarray:
        return quick.discounts(self.log_heights, round(self.order))

    @functools.cached_property
    def _single(self) -> quick.Single | None:
        return quick.Single.of(
            self.center, self._whitening, self._reaches, self.df, self._discounts
        )

    @property
    def survives_rounding(self) -> bool:
        """Whether float64 holds each component's shape as a difference of squares of `columns`."""
        return self._single is not None or self._quadratics is not None

    def bases(self, points: np.ndarray, distances: np.ndarray | None = None) -> np.ndarray:
        """Those of `quick.terms`, [K, N], in float32 where that is allowed and holds them."""
        single = self._single if distances is None and quick.is_single() else None
        if single is not None and (bases := single.bases(points)) is not None:
            return bases
        bases = (self.distances(points) if distances is None else distances) + self.df
        bases *= self._discounts
        fits = quick.is_single() and bases.max(initial=0) < quick.MAX_SINGLE
        return bases.astype(np.float32) if fits else bases

    def batches(self, count: int) -> list[slice]:
        """Slices of `count` points, each few enough for its terms to stay in the cache."""
        size = len(self.weights)
        return pieces(count, size // 4 + 3 if quick.is_single() else size)

    def classify(
        self, points: np.ndarray, distances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, [N], and the probability of each component given the point, [K, N]."""
        top, terms = self._terms(points, distances)
        total = terms.sum(axis=0)
        terms /= total
        return top + np.log(total), terms

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        result = np.empty(len(points))
        for piece in self.batches(len(points)):
            top, terms = self._terms(points[piece])
            result[piece] = top + np.log(terms.sum(axis=0))
        return result

    def _terms(
        self, points: np.ndarray, distances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of the largest weighted density, [N], and each relative to it, [K, N]."""
        if self.is_quick:
            least, terms = quick.terms(self.bases(points, distances), round(self.order))
            return self.log_heights.max() - self.order / 2 * np.log(least / self.df), terms
        terms = np.log1p((self.distances(points) if distances is None else distances) / self.df)
        terms *= -self.order / 2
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
        order = np.argsort(components.astype(np.int16), kind="stable")  # By radix.
        grouped, first = noise.take(order, axis=0), 0
        for tril, end in zip(self.trils, np.bincount(components).cumsum().tolist(), strict=False):
            grouped[first:end], first = grouped[first:end] @ tril.T, end
        result = np.empty_like(noise)
        result[order] = grouped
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
    return concatenated([first, second], [1 - share, share])


def concatenated(mixtures: Sequence[Mixture], shares: Iterable[float]) -> Mixture:
    """The components of all, with the first's tails, and each one's weights times its share."""
    return Mixture(
        np.concatenate([share * x.weights for x, share in zip(mixtures, shares, strict=True)]),
        np.concatenate([x.means for x in mixtures]),
        np.concatenate([x.trils for x in mixtures]),
        mixtures[0].df,
    )
