"""What the readers share: the size limit, channels, orientation and blank pixels."""

import warnings
from collections.abc import Sequence

import numpy as np

MAX_PIXELS = 100_000_000
CHANNELS = ("red", "green", "blue", "alpha")
_LUMA_PER_MILLE = (299, 587, 114)  # ITU-R BT.601


def check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{width:,} x {height:,} is over the limit of 100 million pixels. Crop or shrink it."
        )


def without_unit_axes(shape: Sequence[int]) -> tuple[int, ...]:
    """Drops axes of length 1 from the front onwards, but leaves two axes."""
    lengths = list(shape)
    while len(lengths) > 2 and 1 in lengths:
        lengths.remove(1)
    return tuple(lengths)


def pick_colour(pixels: np.ndarray, channel: int | None) -> np.ndarray:
    """One intensity per pixel, from grey or RGB with or without alpha."""
    if pixels.ndim == 2:
        pixels = pixels[..., np.newaxis]
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4 or pixels.dtype.kind not in "biuf":
        raise ValueError(
            "expected real numbers of shape [height, width] or [height, width, 1 to 4], "
            f"but got {pixels.dtype} of shape {pixels.shape}."
        )
    check_size(*pixels.shape[:2])
    bands = pixels.shape[2]
    if channel == CHANNELS.index("alpha"):
        if bands % 2:
            raise ValueError("it has no alpha channel. Choose another, or none.")
        return pixels[..., -1]
    if channel is not None and channel >= len(CHANNELS):
        raise ValueError(f"it is grey or RGB, and has no channel {channel}.")
    if bands < 3:
        if channel:
            warnings.warn(
                f"The image is grey, so its one plane is read in place of channel {channel}.",
                stacklevel=4,
            )
        return pixels[..., 0]
    if channel is not None:
        return pixels[..., channel]
    luma = np.zeros(pixels.shape[:2], np.result_type(pixels.dtype, np.float32))
    for band, weight in enumerate(_LUMA_PER_MILLE):
        luma += weight * pixels[..., band].astype(luma.dtype)
    return luma / 1000


def plane_number(num_planes: int, channel: int | None) -> int:
    """Which to read of several planes that the file does not call colours."""
    if channel is None:
        warnings.warn(
            f"The image has {num_planes:,} planes, and only the first is read. `channel` picks "
            "another, counting from 0.",
            stacklevel=4,
        )
    elif channel >= num_planes:
        raise ValueError(f"it has {num_planes} planes, numbered from 0, so no plane {channel}.")
    return channel or 0


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Applies the orientation tag of TIFF and EXIF to the first two axes."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::rows, ::columns]


def blanked(pixels: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """`pixels`, with NaN where `blank`. Integers become floats only if any pixel is blank."""
    if not blank.any():
        return pixels
    pixels = pixels.astype(np.result_type(pixels.dtype, np.float32))
    pixels[blank] = np.nan
    return pixels
