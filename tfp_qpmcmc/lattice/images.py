"""Reading images as people have them."""

import os
import warnings
from typing import IO, Any

import numpy as np

MAX_PIXELS = 100_000_000
CHANNELS = ("red", "green", "blue", "alpha")
_LUMA_PER_MILLE = (299, 587, 114)  # ITU-R BT.601


def read_image(path: str | os.PathLike[str], channel: str | int | None = None) -> np.ndarray:
    """The intensities, [height, width], of a `.npy` file or anything that Pillow opens.

    The content decides the format, not the name. EXIF rotation is applied, and only the first
    frame is read. Raises ValueError for a corrupt, constant, non-finite or oversized image.

    Args:
      path: the file.
      channel: "red", "green", "blue" or "alpha", an initial of these, or 0 to 3. By default
        colours become their luma, and alpha is ignored.
    """
    index = _channel_index(channel)
    with open(path, "rb") as file:
        try:
            is_array = file.read(6) == b"\x93NUMPY"
            file.seek(0)
            pixels = np.load(path, mmap_mode="r", allow_pickle=False) if is_array else _decode(file)
            return as_intensities(_pick(pixels, index))
        except Exception as error:  # Decoders fail in many ways on a damaged file.
            raise ValueError(f"Cannot use the image {os.fspath(path)!r}: {error}") from error


def as_intensities(image: Any) -> np.ndarray:
    """Requires a 2-D array of finite numbers that are not all equal."""
    pixels = np.asarray(image)
    if pixels.ndim != 2 or not pixels.size or pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"expected a 2-D array of real intensities, but got {pixels.dtype} of shape "
            f"{pixels.shape}. `read_image` makes one from a file."
        )
    _check_size(*pixels.shape)
    if not np.isfinite(pixels).all():
        count = np.count_nonzero(~np.isfinite(pixels))
        raise ValueError(f"{count:,} pixels are NaN or infinite. Fill them in first.")
    if pixels.min() == pixels.max():
        raise ValueError(
            f"the intensity is constant at {pixels.flat[0]}, so there is nothing to segment. "
            "Another channel may hold the picture."
        )
    return np.array(pixels, np.uint8 if pixels.dtype == bool else pixels.dtype.newbyteorder("="))


def noisy_ring(size: int = 128, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A bright ring under noise of half its contrast, and the ring's true mask."""
    radius = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, size)] * 2))
    mask = (radius > 0.35) & (radius < 0.7)
    return np.random.default_rng(seed).normal(np.where(mask, 160, 80), 40), mask


def _channel_index(channel: str | int | None) -> int | None:
    if channel is None:
        return None
    for index, name in enumerate(CHANNELS):
        if str(channel).lower() in (name, name[0], str(index)):
            return index
    raise ValueError(f"`channel` must be one of {CHANNELS} or 0 to 3, but got {channel!r}.")


def _check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{width:,} x {height:,} is over the limit of 100 million pixels. Crop or shrink it."
        )


def _decode(file: IO[bytes]) -> np.ndarray:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow's own size warning comes below our limit.
        try:
            image: Image.Image = Image.open(file)
        except Image.UnidentifiedImageError:
            raise ValueError("it is not a PNG, JPEG, TIFF, .npy or other known format.") from None
        except Image.DecompressionBombError:
            raise ValueError(
                "it is over the limit of 100 million pixels. Crop or shrink it."
            ) from None
        _check_size(image.height, image.width)
        image.load()
        ImageOps.exif_transpose(image, in_place=True)
        if not image.mode.startswith(("1", "I", "F")) and image.mode not in ("L", "LA"):
            image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        return np.asarray(image)


def _pick(pixels: np.ndarray, channel: int | None) -> np.ndarray:
    """One intensity per pixel, from grey or RGB with or without alpha."""
    if pixels.ndim == 2:
        pixels = pixels[..., np.newaxis]
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4 or pixels.dtype.kind not in "biuf":
        raise ValueError(
            "expected real numbers of shape [height, width] or [height, width, 1 to 4], "
            f"but got {pixels.dtype} of shape {pixels.shape}."
        )
    _check_size(*pixels.shape[:2])
    bands = pixels.shape[2]
    if channel == CHANNELS.index("alpha"):
        if bands % 2:
            raise ValueError("it has no alpha channel. Choose another, or none.")
        return pixels[..., -1]
    if bands < 3:
        return pixels[..., 0]
    if channel is not None:
        return pixels[..., channel]
    luma = np.zeros(pixels.shape[:2], np.result_type(pixels.dtype, np.float32))
    for band, weight in enumerate(_LUMA_PER_MILLE):
        luma += weight * pixels[..., band].astype(luma.dtype)
    return luma / 1000
