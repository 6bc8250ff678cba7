"""Summaries of draws, with the effective sample size (ESS) and R-hat of Vehtari et al. (2021).

Each diagnostic is NaN for fewer than 8 draws, and for a quantity that never changes.
"""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
import scipy.fft
import scipy.special
import scipy.stats

from tfp_qpmcmc.core import circles

_NUMBERS_AT_ONCE = 2**21
_MIN_DRAWS = 8
_COLUMNS = ["mean", "sd", "q5", "q50", "q95", "ess", "r_hat", "ess_tail"]


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk ESS, and the larger of the plain and the folded R-hat, for draws [chain, draw, ...]."""
    ess, r_hat = _diagnose(draws, _bulk_ess_and_r_hat, 2)
    return ess, r_hat


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and 95% quantiles, for draws [chain, draw, ...]."""
    return _diagnose(draws, _tail_ess, 1)[0]


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean, whose standard error is sd/√ESS, for draws [chain, draw, ...]."""
    return _diagnose(draws, lambda x: _ess(_split(x)), 1)[0]


def labels(name: str, event_shape: tuple[int, ...]) -> Iterator[str]:
    """`name`, or `name[i, j]` for each element."""
    for index in np.ndindex(event_shape):
        yield f"{name}{list(index)}" if index else name


def unwrapped(draws: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
    """Draws, [chain, draw, ...], with each angle's laid around their circular mean.

    Args:
      ends: of each number's period, [2, ...], or NaN. None if there are no angles.
    """
    if ends is None or not draws.size:
        return draws
    draws = np.array(draws)
    for index in map(tuple, np.argwhere(np.isfinite(ends[0]))):
        low, high = ends[(..., *index)]
        turns = (draws[(..., *index)] - low) / (high - low)
        draws[(..., *index)] -= (high - low) * np.floor(turns - circles.cut(turns))
    return draws


def summarize(
    draws: Mapping[str, np.ndarray], periods: Mapping[str, np.ndarray] | None = None
) -> pd.DataFrame:
    """One row for each number in `draws`, which maps names to arrays [chain, draw, ...].

    An angle has its circular mean, and the rest is of its `unwrapped` draws.

    Args:
      periods: as `Problem` has them.
    """
    names: list[str] = []
    rows = []
    for name, values in draws.items():
        num_chains, num_draws, *event = values.shape
        if num_draws == 0:
            raise ValueError("There are no draws to summarise: the run stopped during its warm-up.")
        names += labels(name, tuple(event))
        columns, ends = values.reshape(num_chains, num_draws, -1), (periods or {}).get(name)
        width = max(_NUMBERS_AT_ONCE // (num_chains * num_draws), 1)  # Draws may be on disk.
        for first in range(0, columns.shape[2], width):
            x = np.asarray(columns[..., first : first + width])
            own = None if ends is None else ends.reshape(2, -1)[:, first : first + width]
            x = unwrapped(x, own)
            mean, *spread = _describe(x)
            if own is not None:
                for i in np.flatnonzero(np.isfinite(own[0])):
                    mean[i] = _circular_mean(x[..., i], *own[:, i])
            rows.append(np.column_stack([mean, *spread, *ess_and_r_hat(x), tail_ess(x)]))
    return pd.DataFrame(np.concatenate(rows), index=names, columns=_COLUMNS)


def _circular_mean(draws: np.ndarray, low: float, high: float) -> float:
    return low + (high - low) * circles.circular_mean((draws - low) / (high - low))[0]


def _rescaled(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[K, chain, draw], divided by powers of two so that squares stay in range, and the powers."""
    columns = np.reshape(draws, (*draws.shape[:2], math.prod(draws.shape[2:])))
    x = np.ascontiguousarray(columns.transpose(2, 0, 1), np.float64)
    _, exponent = np.frexp(np.abs(x).max((1, 2), initial=0, where=np.isfinite(x)))
    return np.ldexp(x, -exponent[:, np.newaxis, np.newaxis]), exponent


def _describe(draws: np.ndarray) -> np.ndarray:
    """The mean, deviation and three quantiles, [5, K]."""
    x, exponent = _rescaled(draws)
    with np.errstate(invalid="ignore"):  # Infinite draws.
        quantiles = np.quantile(x, [0.05, 0.5, 0.95], axis=(1, 2))
        sd = np.where(_varies(x), x.std((1, 2)), 0)
        return np.ldexp([x.mean((1, 2)), sd, *quantiles], exponent)


def _diagnose(
    draws: np.ndarray, diagnostic: Callable[[np.ndarray], np.ndarray], count: int
) -> np.ndarray:
    """[count, ...]: `diagnostic` of the quantities that have one, and NaN for the rest."""
    draws = np.asarray(draws)
    x, _ = _rescaled(draws)
    result = np.full((count, len(x)), np.nan)
    if draws.shape[1] >= _MIN_DRAWS:
        valid = _varies(_split(x)) & ~np.isnan(x).any((1, 2))
        if valid.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                result[:, valid] = diagnostic(x[valid])
    return result.reshape(count, *draws.shape[2:])


# From here on, `x` is [K, chain, draw].


def _varies(x: np.ndarray) -> np.ndarray:
    return (x != x[:, :1, :1]).any((1, 2))


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(x.reshape(len(x), -1), axis=1)
    return scipy.special.ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(x.shape)


def _bulk_ess_and_r_hat(x: np.ndarray) -> np.ndarray:
    x = _split(x)
    scores = _normal_scores(x)
    folded = _normal_scores(np.abs(x - np.median(x, axis=(1, 2), keepdims=True)))
    # Two equally common values fold onto one, whose R-hat is NaN.
    return np.stack([_ess(scores), np.fmax(_r_hat(scores), _r_hat(folded))])


def _tail_ess(x: np.ndarray) -> np.ndarray:
    sizes = []
    for quantile in np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True):
        below = _split(x <= quantile)
        # A quantile that is the largest value of a discrete quantity has no error.
        sizes.append(np.where(_varies(below), _ess(below.astype(np.float64)), below[0].size))
    return np.minimum(*sizes)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and overall."""
    within = x.var(2, ddof=1).mean(1)
    return within, within * (1 - 1 / x.shape[2]) + x.mean(2).var(1, ddof=1)


def _r_hat(x: np.ndarray) -> np.ndarray:
    within, overall = _variances(x)
    return np.sqrt(overall / within)


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, with the paper's cap for antithetic chains."""
    length, total = x.shape[2], x[0].size
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(x - x.mean(2, keepdims=True), padded)
    covariance = scipy.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), padded) / length
    within, overall = (variance[:, np.newaxis] for variance in _variances(x))
    correlation = 1 - (within - covariance[:, : (length - 1) // 2 * 2]) / overall
    correlation[:, 0] = 1

    pairs = correlation[:, ::2] + correlation[:, 1::2]
    kept = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    time = 2 * np.minimum.accumulate(pairs[:, :-1], axis=1).sum(1, where=kept) - 1
    # The even lag of the first pair left out still counts, which steadies the estimate.
    each, end = np.arange(len(x)), kept.sum(1)
    last = correlation[each, 2 * end]
    time += np.where((last > 0) | (pairs[each, end] >= 0), last, 0)
    return np.where(overall[:, 0] > 0, total / np.maximum(time, 1 / math.log10(total)), np.nan)
