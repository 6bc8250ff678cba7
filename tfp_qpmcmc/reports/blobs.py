"""What a Python function returns after its value, which emcee calls blobs."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class _Leaf(NamedTuple):
    place: int  # Among the extras.
    key: str | None  # In that extra, if it is a dict.
    shape: tuple[int, ...]


class Layout:
    """How the extras of one point are kept: as a row of numbers, or else as Python's objects.

    Args:
      example: the extras at any point with a finite value.
    """

    def __init__(self, example: tuple) -> None:
        self._count = len(example)
        self._leaves, arrays = _flattened(example)
        self._dtypes = [x.dtype for x in arrays]
        # The first may be the integer 0, and the next a float.
        is_plain = all(x.dtype.kind in "biufc" and _fits_a_float(x) for x in arrays)
        self.dtype = np.result_type(np.float64, *self._dtypes) if is_plain else np.dtype(object)
        self.width = sum(x.size for x in arrays) if is_plain else self._count

    def __str__(self) -> str:
        if self.dtype.hasobject:
            return f"{self._count} objects"
        shapes = ", ".join(f"{x.key or ''}{list(x.shape)}" for x in self._leaves)
        return f"{self.dtype.name} of shapes {shapes}"

    def row(self, extras: tuple | None) -> np.ndarray:
        """[width]. An impossible point needs no extras, and its row is NaN."""
        row = np.full(self.width, np.nan, self.dtype)
        if extras is None:
            return row
        if self.dtype.hasobject and len(extras) == self._count:
            for place, extra in enumerate(extras):
                row[place] = extra
            return row
        leaves, arrays = _flattened(extras)
        if leaves != self._leaves or not all(np.can_cast(x.dtype, self.dtype) for x in arrays):
            raise ValueError(
                "The log-density must return extras of one kind wherever its value is finite. "
                f"They were {self}, but are now {extras!r}. Fill those that are missing with NaN."
            )
        return np.concatenate([x.ravel() for x in arrays], out=row)

    def as_in_emcee(self, rows: np.ndarray) -> np.ndarray:
        """From [chain, draw, width] to [chain, draw, extra, ...], without the axes of size 1."""
        leading, first = rows.shape[:2], self._leaves[0]
        if self.dtype.hasobject:
            blobs = rows
        elif all(x.key is None and x.shape == first.shape for x in self._leaves):
            blobs = _narrowed(rows, np.result_type(*self._dtypes))
            blobs = blobs.reshape(*leading, self._count, *first.shape)
        else:
            blobs = np.full((*leading, self._count), None)
            for leaf, values in zip(self._leaves, self.named(rows).values(), strict=True):
                for index in np.ndindex(leading):
                    place, value = (*index, leaf.place), values[index]
                    is_dict = leaf.key is not None
                    blobs[place] = {**(blobs[place] or {}), leaf.key: value} if is_dict else value
        return blobs.reshape(*leading, *(size for size in blobs.shape[2:] if size != 1))

    def for_arviz(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """One array, or one for each extra and key if they have no shape in common."""
        shapes = {x.shape if x.key is None else None for x in self._leaves}
        is_whole = self.dtype.hasobject or (len(shapes) == 1 and None not in shapes)
        return {"blobs": self.as_in_emcee(rows)} if is_whole else self.named(rows)

    def named(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        ends = np.cumsum([math.prod(x.shape) for x in self._leaves])
        named = {}
        for leaf, dtype, x in zip(
            self._leaves, self._dtypes, np.split(rows, ends[:-1], axis=2), strict=True
        ):
            words = ["blobs", leaf.place if self._count > 1 else None, leaf.key]
            name = "_".join(str(word) for word in words if word is not None)
            named[name] = _narrowed(x, dtype).reshape(*rows.shape[:2], *leaf.shape)
        return named


def _flattened(extras: tuple) -> tuple[list[_Leaf], list[np.ndarray]]:
    leaves, arrays = [], []
    for place, extra in enumerate(extras):
        is_dict = isinstance(extra, Mapping) and extra and all(isinstance(k, str) for k in extra)
        for key in sorted(extra) if is_dict else [None]:
            arrays.append(_as_array(extra if key is None else extra[key]))
            leaves.append(_Leaf(place, key, arrays[-1].shape))
    return leaves, arrays


def _as_array(value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError:  # It is ragged.
        return np.array(None)


def _fits_a_float(x: np.ndarray) -> bool:
    return x.dtype.kind not in "iu" or bool((np.abs(x) <= 2**53).all())


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In the dtype that the function first gave, if that loses nothing."""
    if values.dtype == dtype:
        return values
    with np.errstate(invalid="ignore", over="ignore"):
        narrow = (values if dtype.kind == "c" else values.real).astype(dtype)
    return narrow if np.array_equal(narrow, values, equal_nan=True) else values
