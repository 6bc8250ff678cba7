"""The one form of a prior: a distribution of the sampler's own numbers."""

import abc

import numpy as np

from tfp_qpmcmc.models.priors.ops import LOG_ROOT_TWO_PI, Array, ops_for


class Prior(abc.ABC):
    """Its points, [N, D], are those of `Evaluator`. It never calls the likelihood."""

    @abc.abstractmethod
    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Independent, finite points, [size, D]."""

    @abc.abstractmethod
    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """The normalised log-density with its Jacobian, [N]. It is never NaN."""


class StandardPrior(Prior):
    """Independent axes: standard logistic where `is_logistic`, [D], and else standard normal.

    A sigmoid makes the first kind uniform, and the normal distribution function the second.
    """

    def __init__(self, is_logistic: np.ndarray) -> None:
        self.is_logistic = is_logistic

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        shape = size, len(self.is_logistic)
        return np.where(self.is_logistic, random.logistic(size=shape), random.normal(size=shape))

    def log_prob(self, points: Array) -> Array:
        ops = ops_for(points)
        terms = points * points / 2 + LOG_ROOT_TWO_PI
        if self.is_logistic.any():
            terms = ops.on_columns(
                self.is_logistic, lambda x: x + 2 * ops.log1p(ops.exp(-x)), abs(points), terms
            )
        return without_nan(-ops.total(terms))


def without_nan(levels: Array) -> Array:
    ops = ops_for(levels)
    return ops.where(ops.isnan(levels), np.float64(-np.inf), levels)
