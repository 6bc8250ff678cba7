"""The one form of a prior: a distribution of the sampler's own numbers."""

import abc
import math

import numpy as np

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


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

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        normal, distances = points[:, ~self.is_logistic], np.abs(points[:, self.is_logistic])
        total = -(normal**2 / 2 + _LOG_ROOT_TWO_PI).sum(axis=1)
        total -= (distances + 2 * np.log1p(np.exp(-distances))).sum(axis=1)
        return np.where(np.isnan(total), -np.inf, total)


class ProductPrior(Prior):
    """Independent priors, each with the indices of its axes."""

    def __init__(self, factors: list[tuple[Prior, np.ndarray]]) -> None:
        self._factors = factors

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        points = np.empty((size, sum(len(axes) for _, axes in self._factors)))
        for prior, axes in self._factors:
            points[:, axes] = prior.draw(size, random)
        return points

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return np.sum([prior.log_prob(points[:, axes]) for prior, axes in self._factors], axis=0)
