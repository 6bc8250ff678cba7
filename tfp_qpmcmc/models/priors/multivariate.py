"""The multivariate normal and Dirichlet priors."""

import numpy as np
import scipy.linalg
import scipy.special

from tfp_qpmcmc.models.priors.factor import Factor
from tfp_qpmcmc.models.priors.ops import Array, ops_for
from tfp_qpmcmc.models.priors.prior import without_nan


class Gaussian(Factor):
    """By the symmetric root of the covariance, under which like numbers get like axes."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        super().__init__(mean.shape)
        deviations = np.sqrt(np.diag(covariance))
        variances, axes = scipy.linalg.eigh(
            np.nan_to_num(covariance / np.outer(deviations, deviations))
        )
        if not variances.min() > 1e-14:
            raise ValueError("has a singular covariance. Write it with fewer parameters.")
        self._mean, self._root = mean, axes * np.sqrt(variances) @ axes.T * deviations

    def forward(self, points: Array) -> Array:
        return points @ self._root + self._mean

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._root.T, (values - self._mean).T).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self.log_prob(points) - np.linalg.slogdet(self._root)[1]


class Dirichlet(Factor):
    """K shares of the total of K independent gamma variables, whose logarithms are the axes."""

    is_standard = False

    def __init__(self, concentration: np.ndarray) -> None:
        if not ((concentration > 0) & np.isfinite(concentration)).all():
            raise ValueError(f"needs positive concentrations, but got {concentration}.")
        super().__init__(concentration.shape)
        self._concentration, self.start = concentration, np.log(concentration)
        self._log_constant = scipy.special.gammaln(concentration).sum()
        self.support[0] = 0

    def forward(self, points: Array) -> Array:
        return ops_for(points).softmax(points)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        on_simplex = np.abs(values.sum(axis=1, keepdims=True) - 1) < 1e-4
        return np.where(on_simplex, np.log(values * self._concentration.sum()), np.nan)

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        shape, alpha = (size, len(self._concentration)), self._concentration
        # A gamma variable of small shape underflows, but is this product of two that do not.
        return np.log(random.gamma(alpha + 1, size=shape)) - random.exponential(size=shape) / alpha

    def log_prob(self, points: Array) -> Array:
        ops = ops_for(points)
        terms = points * self._concentration - ops.exp(points)
        return without_nan(ops.total(terms) - self._log_constant)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        constant = scipy.special.gammaln(self._concentration.sum()) - self._log_constant
        return scipy.special.log_softmax(points, axis=1) @ (self._concentration - 1) + constant
