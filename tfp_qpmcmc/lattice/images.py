"""Reading images as people have them."""

import os
from typing import IO, Any

import numpy as np

from tfp_qpmcmc.lattice.formats import fits, pictures, tiff
from tfp_qpmcmc.lattice.formats.pixels import (
    CHANNELS,
    blanked,
    check_size,
    pick_colour,
    without_unit_axes,
)


def read_image(path: str | os.PathLike[str], channel: str | int | None = None) -> np.ndarray:
    """The intensities, [height, width], of a TIFF, FITS, `.npy`, PNG, JPEG or similar file.

    The content decides the format, not the name. A rotation in the file is applied, only the first
    image is read, and blank pixels are NaN. FITS needs the `fits` extra. Raises ValueError for a
    corrupt, constant, infinite or oversized image.

    Args:
      path: the file.
      channel: "red", "green", "blue" or "alpha", an initial of these, or a number from 0. By
        default colours become their luma, and alpha is ignored. It also picks among the planes of
        a FITS cube, or the channels, bands or grey pages of a TIFF, where the default is the first.
    """
    index = _channel_index(channel)
    with open(path, "rb") as file:
        try:
            return as_intensities(_decode(file, index))
        except Exception as error:  # Decoders fail in many ways on a damaged file.
            raise ValueError(f"Cannot use the image {os.fspath(path)!r}: {error}") from error


def as_intensities(image: Any) -> np.ndarray:
    """Requires a 2-D array of numbers that are not all equal. Masked pixels become NaN."""
    pixels = np.asarray(image)
    if pixels.ndim != 2 or not pixels.size or pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"expected a 2-D array of real intensities, but got {pixels.dtype} of shape "
            f"{pixels.shape}. `read_image` makes one from a file."
        )
    check_size(*pixels.shape)
    if np.ma.isMaskedArray(image):
        pixels = blanked(pixels, np.ma.getmaskarray(image))
    if count := np.count_nonzero(np.isinf(pixels)):
        raise ValueError(f"{count:,} pixels are infinite. Set them to NaN to leave them out.")
    if np.isnan(pixels).all():
        raise ValueError("every pixel is blank or NaN, so there is nothing to segment.")
    if (low := np.nanmin(pixels)) == np.nanmax(pixels):
        raise ValueError(
            f"the intensity is constant at {low}, so there is nothing to segment. "
            "Another channel may hold the picture."
        )
    dtype = np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
    return np.array(pixels, dtype, order="C")


def noisy_ring(size: int = 128, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A bright ring under noise of half its contrast, and the ring's true mask."""
    radius = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, size)] * 2))
    mask = (radius > 0.35) & (radius < 0.7)
    return np.random.default_rng(seed).normal(np.where(mask, 160, 80), 40), mask


def _channel_index(channel: str | int | None) -> int | None:
    if channel is None:
        return None
    for index, name in enumerate(CHANNELS):
        if str(channel).lower() in (name, name[0]):
            return index
    if str(channel).isdecimal():
        return int(channel)
    raise ValueError(f"`channel` must be one of {CHANNELS} or an index, but got {channel!r}.")


def _decode(file: IO[bytes], channel: int | None) -> np.ndarray:
    if file.read(6) == b"\x93NUMPY":
        array = np.load(file.name, mmap_mode="r", allow_pickle=False)
        if array.ndim > 3 or (array.ndim == 3 and array.shape[2] > len(CHANNELS)):
            array = array.reshape(without_unit_axes(array.shape))
        if array.ndim == 3 and array.shape[2] == 2 and channel == 1:  # It need not be an alpha.
            return array[..., 1]
        return pick_colour(array, channel)
    for reader in (tiff, fits):
        file.seek(0)
        recognized = reader.recognizes(file)
        file.seek(0)
        if recognized:
            return reader.read(file, channel)
    return pictures.read(file, channel)
