"""A mixture of multivariate Student-t distributions, in NumPy."""

import dataclasses
import functools
import math

import numpy as np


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
        white = self.inverses @ (np.ascontiguousarray(points.T) - self.means[..., np.newaxis])
        return np.einsum("kdn,kdn->kn", white, white)

    def classify(
        self, points: np.ndarray, distances: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, [N], and the probability of each component given the point, [K, N]."""
        joint = np.log1p((self.distances(points) if distances is None else distances) / self.df)
        joint *= -(self.df + self.means.shape[1]) / 2
        joint += self.log_heights[:, np.newaxis]
        top = joint.max(axis=0)
        joint -= top
        np.exp(joint, out=joint)
        total = joint.sum(axis=0)
        joint /= total
        return top + np.log(total), joint

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return self.classify(points)[0]

    def sample(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Independent draws, [size, D]."""
        components = random.choice(len(self.weights), size, p=self.weights)
        points = random.standard_normal((size, self.means.shape[1]))
        points /= np.sqrt(random.chisquare(self.df, (size, 1)) / self.df)
        for k, (mean, tril) in enumerate(zip(self.means, self.trils, strict=True)):
            rows = components == k
            points[rows] = mean + points[rows] @ tril.T
        return points

    def propose(self, size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws, [size, D], and their log-densities, [size]."""
        points = self.sample(size, random)
        return points, self.log_prob(points)

    def log_density(self, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """`log_prob`, in the form that a proposal with random choices of its own shares."""
        return self.log_prob(points)

    def reweighted(self, weights: np.ndarray) -> "Mixture":
        return dataclasses.replace(self, weights=weights / weights.sum())

    def take(self, components: np.ndarray) -> "Mixture":
        """The mixture of some components, by index or by mask."""
        weights = self.weights[components]
        return Mixture(
            weights / weights.sum(), self.means[components], self.trils[components], self.df
        )
