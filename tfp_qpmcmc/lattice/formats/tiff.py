"""TIFF files, through tifffile. Pillow misreads many of the forms that instruments write."""

import contextlib
import logging
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from tfp_qpmcmc.lattice.formats.pixels import (
    MAX_PIXELS,
    blanked,
    check_size,
    pick_colour,
    plane_number,
    upright,
)
from tfp_qpmcmc.lattice.formats.tiff_stacks import Stack

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # The last two are BigTIFF.
_FAX_COMPRESSIONS = (2, 3, 4)
_JPEG_COMPRESSIONS = (6, 7)


def recognizes(file: IO[bytes]) -> bool:
    return file.read(4) in _SIGNATURES


def read(file: IO[bytes], channel: int | None) -> np.ndarray:
    """One plane of the first image that is not a thumbnail."""
    import tifffile

    with _without_log(), tifffile.TiffFile(file) as tiff:
        pages: Any = tiff.pages
        page = next((page for page in pages if not page.is_reduced), None)
        if page is None:
            raise ValueError("it has no full-size page. It may be truncated, or a raw photograph.")
        _check(page, tiff.filehandle.size)
        is_grey = _kind(page).startswith("MINIS") and page.samplesperpixel == 1
        plane, channel = Stack.of(tiff, page).pick(channel, is_grey)
        page = plane.page.keyframe
        _check(plane.page, tiff.filehandle.size)
        has_decoder = page.compression in tifffile.TIFF.DECOMPRESSORS
        if page.compression in _FAX_COMPRESSIONS and not has_decoder:
            return pick_colour(_fax(file, plane.page), channel)
        samples = plane.samples()
        blank = _blank(page, samples)
        orientation = page.tags.valueof("Orientation", 1)
        colours = _colours(page, samples)

    if _kind(page).startswith("MINIS") and colours.shape[2] > 1 and not _has_alpha(page):
        number = plane_number(colours.shape[2], channel)
        return upright(blanked(colours[..., number], blank[..., number]), orientation)
    return upright(
        blanked(pick_colour(colours, channel), np.asarray(blank.all(axis=2))), orientation
    )


def _check(frame: Any, file_size: int) -> None:
    page = frame.keyframe  # The later pages of a stack share the tags of its first.
    check_size(page.imagelength, page.imagewidth)
    if page.size > 4 * MAX_PIXELS:
        raise ValueError(f"its page of shape {page.shape} is over the limit. Save one plane of it.")
    if page.dtype is None or page.dtype.kind == "c":
        raise ValueError("its samples are not real numbers of a known type.")
    # Some decoders would fill in what is missing.
    ends = np.add(frame.dataoffsets, frame.databytecounts)
    if page.compression != 1 and ends.max() > file_size:
        raise ValueError("the file is truncated.")


def _fax(file: IO[bytes], page: Any) -> np.ndarray:
    """Upright bits, true where white. The last tifffile for Python 3.10 has no decoder for them."""
    from PIL import TiffImagePlugin

    file.seek(0)
    image = TiffImagePlugin.TiffImageFile(file)
    image.seek(page.index)
    return np.asarray(image)


def _blank(page: Any, samples: np.ndarray) -> np.ndarray:
    """Where the samples hold the value by which GDAL marks missing data."""
    text = page.tags.valueof("GDAL_NODATA")
    if not text:
        return np.broadcast_to(False, samples.shape)
    value = float(text.replace(",", "."))
    with np.errstate(over="ignore"):
        return samples == (samples.dtype.type(value) if samples.dtype.kind == "f" else value)


def _kind(page: Any) -> str:
    """The photometric interpretation. Some instruments leave it out, and mean plain grey."""
    kind = page.tags.valueof("PhotometricInterpretation", "MINISBLACK")
    return str(getattr(kind, "name", kind))


def _has_alpha(page: Any) -> bool:
    return tuple(page.extrasamples) in ((1,), (2,))


def _colours(page: Any, samples: np.ndarray) -> np.ndarray:
    """Grey or RGB, larger where brighter, and then any alpha. Grey keeps its other planes too."""
    kind = _kind(page)
    extra = samples[..., samples.shape[2] - len(page.extrasamples) :]
    alpha = extra[..., :1]
    if kind == "MINISBLACK":
        return samples
    if kind == "MINISWHITE":
        if _has_alpha(page):
            return np.dstack([_inverted(page, samples[..., :1]), alpha])
        return _inverted(page, samples)
    if kind == "RGB" and tuple(page.extrasamples) == (1,):  # Multiplied by the alpha already.
        opaque = 1 if samples.dtype.kind == "f" else 2**page.bitspersample - 1
        rgb = samples[..., :3] * (float(opaque) / np.where(alpha == 0, opaque, alpha))
        rgb = rgb if samples.dtype.kind == "f" else np.minimum(rgb, opaque)
        return np.dstack([rgb.astype(samples.dtype), alpha])
    if kind == "RGB" or (kind == "YCBCR" and _was_converted(page)):
        return samples[..., :4]
    if kind == "PALETTE":
        palette = page.colormap.T
        high, low = np.divmod(palette, 256)
        if np.all((low == 0) | (low == high)):  # Eight bits, stretched to the sixteen of a TIFF.
            palette = high.astype(np.uint8)
        return np.dstack([np.take(palette, samples[..., 0], axis=0), alpha])
    if kind == "SEPARATED" and samples.shape[2] - extra.shape[2] == 4 and samples.dtype.kind == "u":
        light, white = _inverted(page, samples[..., :4]), 2**page.bitspersample - 1
        rgb = np.rint(light[..., :3] * (light[..., 3:] / white)).astype(samples.dtype)
        return np.dstack([rgb, alpha])
    if kind in ("YCBCR", "CIELAB") and samples.shape[2] == 3 and page.bitspersample == 8:
        from PIL import Image

        mode = "LAB" if kind == "CIELAB" else "YCbCr"
        image = Image.frombytes(mode, samples.shape[1::-1], samples.tobytes())
        return np.asarray(image.convert("RGB"))
    raise ValueError(
        f"its colours are {kind} in {page.bitspersample} bits, which is not supported. "
        "Save it as grey or RGB."
    )


def _was_converted(page: Any) -> bool:
    """Whether the JPEG decoder has turned YCbCr into RGB already."""
    return page.compression in _JPEG_COMPRESSIONS and page.planarconfig == 1


def _inverted(page: Any, samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "u":
        return samples.dtype.type(2**page.bitspersample - 1) - samples
    return -samples if samples.dtype.kind == "f" else ~samples


@contextlib.contextmanager
def _without_log() -> Iterator[None]:
    """tifffile logs each odd tag, which would come before the one line of an error."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)
