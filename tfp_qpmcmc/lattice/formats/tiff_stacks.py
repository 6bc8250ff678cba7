"""Finding one plane of a TIFF that keeps its channels, slices or times in separate pages."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfp_qpmcmc.lattice.formats.pixels import plane_number


class Plane(NamedTuple):
    """A page of tifffile's, or the plane that is stored `skip` planes after it."""

    page: Any
    skip: int = 0

    def samples(self) -> np.ndarray:
        """The stored numbers, [height, width, samples]."""
        page, tiff = self.page.keyframe, self.page.parent
        if self.skip:
            tiff.filehandle.seek(self.page.dataoffsets[0] + self.skip * page.nbytes)
            numbers = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size)
        else:
            numbers = self.page.asarray()
        # The axes are separate samples, depth, height, width and interleaved samples.
        stored = numbers.reshape(page.shaped)[:, 0]
        return np.moveaxis(stored, 0, -1).reshape(*stored.shape[1:3], -1)


class Stack(NamedTuple):
    """The pages of one image.

    Attributes:
      first: the file's first page that is not a thumbnail.
      pages: in the order of `lengths`, and None where one is missing.
      lengths, axes: of the axes across pages, with tifffile's letters. Channels are "C".
      is_packed: whether the planes follow the first without pages, as ImageJ saves large files.
    """

    first: Any
    pages: Sequence[Any]
    lengths: tuple[int, ...]
    axes: str
    is_packed: bool = False

    @classmethod
    def of(cls, tiff: Any, first: Any) -> "Stack":
        series = next((x for x in tiff.series if x.keyframe.shape == first.shape), None)
        if series is None or series.size <= first.size:
            # Pages that were appended one by one are each a series.
            pages = (page.aspage() for page in tiff.pages)
            alike = [x for x in pages if x.shape == first.shape and not (x.is_reduced or x.is_mask)]
            return cls(first, alike, (len(alike),), "I")
        rank = 1 + np.cumprod(series.shape).tolist().index(series.size // first.size)
        if set(series.axes[:rank]) & set("YX"):
            raise ValueError(
                f"its axes are {series.axes}, so a page is no picture. Save it with Y and X last."
            )
        return cls(first, series, series.shape[:rank], series.axes[:rank], series.is_truncated)

    def pick(self, channel: int | None, is_grey: bool) -> tuple[Plane, int | None]:
        """The plane, and the `channel` that is still to be picked within it."""
        count = math.prod(self.lengths)
        if count == 1:
            return Plane(self.first), channel
        if "C" in self.axes and channel is not None:
            axis = self.axes.index("C")
            if count > self.lengths[axis]:
                _warn_of_slices(count // self.lengths[axis])
            number = plane_number(self.lengths[axis], channel) * math.prod(self.lengths[axis + 1 :])
        elif is_grey:
            number = plane_number(count, channel)
        else:
            _warn_of_slices(count)
            return Plane(self.first), channel
        return Plane(self.first) if channel is None else self._plane(number), None

    def _plane(self, number: int) -> Plane:
        if self.is_packed:
            return Plane(self.first, number)
        page = self.pages[number]
        if page is None or page.parent is not self.first.parent:
            raise ValueError("that plane is missing, or kept in another file. Open that one.")
        return Plane(page)


def _warn_of_slices(count: int) -> None:
    warnings.warn(
        f"The image has {count:,} slices or times, and only the first is read. For another, read "
        "the file with tifffile and pass that plane as an array.",
        stacklevel=6,
    )
