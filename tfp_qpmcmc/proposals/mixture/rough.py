"""A mixture's density to about four digits, for a search that needs it millions of times.

It takes single precision, and products in place of a logarithm and an exponential for each
component. The chains never use it, so no draw's exactness depends on it.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

IS_ALLOWED = contextvars.ContextVar("is_allowed", default=False)

_MAX_CANCELLED = 1e3  # In deviations. Single precision leaves such a difference good to 1e-4.
_MAX_SIZE = 1e10  # Three such factors do not overflow.
_THINNEST = 1e-11  # A variance, relative to the raw moments.
_LOG_FLOOR = -36.0  # Of a term. Its square is still a normal number, and so is quick.


@contextlib.contextmanager
def allowed(is_allowed: bool = True) -> Iterator[None]:
    """Mixtures may be evaluated roughly within it."""
    token = IS_ALLOWED.set(is_allowed)
    try:
        yield
    finally:
        IS_ALLOWED.reset(token)


def reach(inverses: np.ndarray, offsets: np.ndarray, trils: np.ndarray) -> float:
    """How far from a centre points can be whitened in single precision.

    It is 0 if a component is a needle far from that centre, or a very thin ridge.

    Args:
      offsets: of the means from the centre, [K, D].
    """
    sizes, gains = np.abs(offsets) + np.abs(trils).sum(axis=2), np.abs(inverses)
    is_safe = (gains @ sizes[..., np.newaxis]).max() < _MAX_CANCELLED and sizes.max() < _MAX_SIZE
    return _MAX_SIZE / max(gains.max(), 1) if is_safe else 0.0


def terms(
    distances: np.ndarray, log_heights: np.ndarray, df: float, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The log of the largest term, [N], and every term relative to it, [K, N].

    A term is exp(log_height)·(1 + distance/df)^(−order/2).
    """
    top = log_heights.max()
    scales = np.exp(np.minimum((top - log_heights) * (2 / order), 300))[:, np.newaxis]
    bases = distances + float(df)
    bases = bases.astype(np.float64 if scales.max() > _MAX_SIZE else bases.dtype, copy=False)
    bases *= scales.astype(bases.dtype)
    least = bases.min(axis=0)
    np.divide(least, bases, out=bases)
    np.maximum(bases, bases.dtype.type(np.exp(_LOG_FLOOR * 2 / order)), out=bases)
    result = np.sqrt(bases) if order % 2 else None
    for place, digit in enumerate(reversed(f"{order // 2:b}")):
        if place:
            bases *= bases
        if digit == "1":
            result = bases.copy() if result is None else np.multiply(result, bases, out=result)
    assert result is not None
    return top - order / 2 * np.log(least / np.float64(df)), result


def scatter(
    points: np.ndarray, pulls: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances, [K, D, D], of points [N, D] under weights [K, N], from their raw moments.

    Also says of each, [K], whether it is so thin that it was lost in their rounding.
    """
    center, dimension = means.mean(axis=0), points.shape[1]
    columns = np.subtract(points.T, center[:, np.newaxis], order="C")
    raw = np.empty((*means.shape, dimension))
    for axis in range(dimension):
        row = pulls @ (columns[: axis + 1] * columns[axis]).T
        raw[:, axis, : axis + 1] = raw[:, : axis + 1, axis] = row
    offsets = pulls @ columns.T
    result = raw - offsets[..., np.newaxis] * offsets[:, np.newaxis]
    sizes = np.sqrt(raw.diagonal(0, 1, 2))
    relative = np.nan_to_num(result / (sizes[..., np.newaxis] * sizes[:, np.newaxis]))
    return result, ~(np.linalg.eigvalsh(relative)[:, 0] > _THINNEST)
