"""Quicker arithmetic for a mixture's density, in a search that needs it millions of times.

It agrees with the plain one to about six digits. A journal replays only the arithmetic that wrote
it, so a search says which it takes. The chains never use it.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import numpy as np

IS_ALLOWED = contextvars.ContextVar("is_allowed", default=False)

_MAX_CANCELLED = 3e4  # In deviations. A difference of its squares is good to 1e-7.
_LOG_FLOOR = -300.0  # Of a term. Its square is still a normal number, and so is quick.


@contextlib.contextmanager
def allowed(is_allowed: bool = True) -> Iterator[None]:
    token = IS_ALLOWED.set(is_allowed)
    try:
        yield
    finally:
        IS_ALLOWED.reset(token)


def quadratics(whitening: np.ndarray, reaches: np.ndarray) -> np.ndarray | None:
    """Squared distances as coefficients, [K, F], of `monomials`, or None if they would cancel.

    Args:
      whitening: of offsets with a 1 appended, [K, D, D + 1].
      reaches: the offsets that each component's own points have, [K, D].
    """
    if not (np.abs(whitening[..., :-1]) @ reaches[..., np.newaxis]).max() < _MAX_CANCELLED:
        return None
    rows, columns = _lower(whitening.shape[2])
    return (whitening.swapaxes(1, 2) @ whitening)[:, rows, columns] * (1 + (rows != columns))


def monomials(columns: np.ndarray) -> np.ndarray:
    """The product of every two of `columns`, [D, N], as [F, N]."""
    result = np.empty((len(columns) * (len(columns) + 1) // 2, columns.shape[1]))
    for row, column in enumerate(columns):
        first = row * (row + 1) // 2
        np.multiply(columns[: row + 1], column, out=result[first : first + row + 1])
    return result


def terms(
    distances: np.ndarray, log_heights: np.ndarray, df: float, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The log of the largest term, [N], and every term relative to it, [K, N].

    A term is exp(log_height)·(1 + distance/df)^(−order/2), here taken by repeated squaring.
    """
    top = log_heights.max()
    bases = distances + df
    bases *= np.exp(np.minimum((top - log_heights) * (2 / order), 300))[:, np.newaxis]
    least = bases.min(axis=0)
    np.divide(least, bases, out=bases)
    if not bases.min(initial=1) > (floor := np.exp(_LOG_FLOOR * 2 / order)):
        np.maximum(bases, floor, out=bases)
    result = bases.copy()
    for digit in f"{order // 2:b}"[1:]:
        result *= result
        if digit == "1":
            result *= bases
    if order % 2:
        result *= np.sqrt(bases, out=bases)
    return top - order / 2 * np.log(least / df), result


@functools.cache
def _lower(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(size)
