import struct
import warnings

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from tests.lattice.test_images import COLOUR, GREY
from tfp_qpmcmc.lattice import read_image

VALUES = {
    "i1": [-100, -1, 1, 127],
    "u1": [0, 1, 128, 255],
    "i2": [-1000, -1, 1, 1000],
    "u2": [100, 1, 32768, 60000],
    "i4": [-1000, -1, 1, 1000],
    "u4": [0, 1, 2**31 + 5, 2**32 - 1],
    "i8": [-(2**62) - 1, -1, 1, 2**62 + 1],
    "u8": [0, 1, 2**63 + 5, 2**64 - 1],
    "f2": [0.5, 1, 2, 4],
    "f4": [0.5, 1, 2, 4],
    "f8": [0.1, -1e300, 2, np.nan],
}


def extremes(dtype):
    return np.tile(np.array(VALUES[dtype], dtype), (3, 2))


@pytest.fixture
def through(tmp_path):
    def write_and_read(pixels, channel=None, **options):
        tifffile.imwrite(tmp_path / "a.dat", pixels, **options)
        return read_image(tmp_path / "a.dat", channel)

    return write_and_read


@pytest.mark.parametrize("dtype", VALUES)
def test_every_type_byte_order_and_compression(through, dtype):
    pixels = extremes(dtype)
    layouts = [{"compression": x} for x in (None, "zlib", "lzw", "packbits", "zstd", "lzma")]
    layouts += [{"bigtiff": True, "tile": (16, 16)}]
    if dtype not in ("i8", "u8"):
        layouts += [{"compression": "lzw", "predictor": True}]
    for order in "<>":
        for layout in layouts:
            read = through(pixels, byteorder=order, **layout)
            np.testing.assert_array_equal(read, pixels, f"{order} {layout}", strict=True)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("i2", -1), ("f4", 0)])
def test_white_is_zero(through, dtype, white):
    read = through(extremes(dtype), photometric="miniswhite")
    np.testing.assert_array_equal(read, white - extremes(dtype).astype(float))


def test_an_image_that_does_not_name_its_colours_is_grey(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, GREY, byteorder="<")
    tag, other = (struct.pack("<HHI", code, 3, 1) for code in (262, 263))
    path.write_bytes(path.read_bytes().replace(tag, other, 1))
    np.testing.assert_array_equal(read_image(path), GREY)


def test_one_bit(tmp_path, through):
    Image.fromarray(GREY > 90).save(tmp_path / "a.tif", compression="raw")
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), GREY > 90)
    np.testing.assert_array_equal(through(GREY > 90, photometric="minisblack"), GREY > 90)
    np.testing.assert_array_equal(through(GREY > 90, photometric="miniswhite"), GREY <= 90)


@pytest.mark.parametrize("compression", ["tiff_ccitt", "group3", "group4"])
@pytest.mark.parametrize("old_tifffile", [False, True])
def test_fax_compressions(tmp_path, monkeypatch, compression, old_tifffile):
    if old_tifffile:
        monkeypatch.setattr(tifffile.TIFF, "DECOMPRESSORS", {})
    bits, path = GREY > 90, tmp_path / "a.tif"
    for tags, expected in [({}, bits), ({262: 0}, bits), ({274: 6}, np.rot90(bits, -1))]:
        Image.fromarray(bits).save(path, compression=compression, tiffinfo=tags)
        np.testing.assert_array_equal(read_image(path), expected, str(tags))


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_deep_colour_from_a_dim_exposure(through, dtype):
    pixels = COLOUR.astype(dtype)
    np.testing.assert_array_equal(through(pixels, "green", photometric="rgb"), GREY // 2)
    luma = through(np.moveaxis(pixels, 2, 0), photometric="rgb", planarconfig="separate")
    np.testing.assert_allclose(luma, COLOUR @ [0.299, 0.587, 0.114], rtol=1e-6)


def test_colour_spaces(tmp_path, through):
    jpeg = through(COLOUR, "blue", compression="jpeg")
    np.testing.assert_allclose(jpeg, 255.0 - GREY, atol=4)
    palette = np.tile(np.arange(256, dtype=np.uint16)[::-1] * 3, (3, 1))
    np.testing.assert_array_equal(through(GREY, "red", colormap=palette), palette[0, GREY])
    inks = Image.frombytes("CMYK", (40, 24), np.dstack([COLOUR, GREY]).tobytes())
    for image in (inks, Image.fromarray(COLOUR).convert("LAB")):
        image.save(tmp_path / "a.tif")
        red = np.asarray(image.convert("RGB"))[..., 0]
        np.testing.assert_array_equal(read_image(tmp_path / "a.tif", "red"), red)
    faded = np.dstack([COLOUR / 4, np.full(GREY.shape, 0.25)])
    np.testing.assert_array_equal(through(faded, 0, photometric="rgb", extrasamples=[1]), GREY)
    with pytest.raises(ValueError, match="CIELAB in 16 bits"):
        through(COLOUR.astype("u2"), photometric="cielab")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(through, orientation):
    image = Image.fromarray(GREY)
    image.getexif()[274] = orientation
    read = through(GREY, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(read, ImageOps.exif_transpose(image))


def test_pages_and_bands(tmp_path, through):
    for shape in [(1, 24, 40), (24, 40, 1), (1, 1, 24, 40, 1)]:
        np.testing.assert_array_equal(through(GREY.reshape(shape)), GREY)
    with pytest.warns(UserWarning, match="2 planes"):
        np.testing.assert_array_equal(through(np.stack([GREY, GREY // 2])), GREY)
    bands = {"photometric": "minisblack", "planarconfig": "contig"}
    np.testing.assert_array_equal(through(COLOUR, 1, **bands), GREY // 2)
    with pytest.warns(UserWarning, match="3 planes"):
        np.testing.assert_array_equal(through(COLOUR, **bands), GREY)
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(GREY[::4, ::4], subfiletype=1)
        writer.write(GREY)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), GREY)


def stack(*lengths):
    """Each plane has the grey picture plus its own number."""
    return GREY + np.arange(np.prod(lengths), dtype="u2").reshape(*lengths, 1, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"ome": True},
        {"ome": True, "compression": "lzw", "tile": (16, 16)},
        {},
    ],
    ids=str,
)
def test_channels_in_pages_of_their_own(through, options):
    def read(pixels, axes, channel):
        grey = {"photometric": "minisblack", "metadata": {"axes": axes}}
        return through(pixels, channel, **grey, **options)

    for channel in range(6):
        np.testing.assert_array_equal(read(stack(6), "CYX", channel), stack(6)[channel])
    np.testing.assert_array_equal(read(stack(3), "ZYX", 2), stack(3)[2])
    with pytest.warns(UserWarning, match="2 planes"):
        np.testing.assert_array_equal(read(stack(2), "CYX", None), GREY)
    with pytest.raises(ValueError, match="no plane 2"):
        read(stack(2), "CYX", "blue")
    with pytest.warns(UserWarning, match="6 slices"):
        np.testing.assert_array_equal(read(stack(2, 3, 2), "TZCYX", 1), stack(2, 3, 2)[0, 0, 1])
    if "imagej" not in options:  # It has only the order above.
        with pytest.warns(UserWarning, match="3 slices"):
            np.testing.assert_array_equal(read(stack(2, 3), "CZYX", 1), stack(2, 3)[1, 0])


def test_stacks_that_do_not_name_their_axes(tmp_path, through):
    path = tmp_path / "a.tif"
    for plane in stack(3):
        tifffile.imwrite(path, plane, append=True)
    np.testing.assert_array_equal(read_image(path, 2), stack(3)[2])
    first, *rest = map(Image.fromarray, stack(3))
    first.save(path, save_all=True, append_images=rest)
    np.testing.assert_array_equal(read_image(path, 1), stack(3)[1])
    with pytest.warns(UserWarning, match="2 slices"):
        green = through(np.stack([COLOUR, COLOUR // 2]), 1, photometric="rgb")
    np.testing.assert_array_equal(green, GREY // 2)


def test_a_channel_that_is_not_there_is_never_passed_over(tmp_path, through):
    with pytest.warns(UserWarning, match="in place of channel 1"):
        through(GREY, 1)
    with pytest.raises(ValueError, match="no channel 4"):
        through(COLOUR, 4)
    with pytest.raises(ValueError, match="axes are YXC"):
        through(COLOUR[..., :2], 1, photometric="minisblack", metadata={"axes": "YXC"})
    np.save(tmp_path / "a.npy", COLOUR[..., :2])
    np.testing.assert_array_equal(read_image(tmp_path / "a.npy", 1), GREY // 2)
    path = tmp_path / "a.tif"
    for options in ({"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}):
        tifffile.imwrite(path, stack(2), metadata={"axes": "CYX"}, **options)
        path.write_bytes(path.read_bytes()[: 3 * GREY.size + 400])
        with warnings.catch_warnings(), pytest.raises(ValueError, match="Cannot use"):
            warnings.simplefilter("error")
            read_image(path, 1)


@pytest.mark.parametrize(("dtype", "text"), [("i2", "-9999"), ("f4", "-3.40282346639e+38")])
def test_missing_data_is_blank(through, dtype, text):
    pixels = np.where(GREY > 90, float(text), GREY.astype(float)).astype(dtype)
    read = through(pixels, extratags=[(42113, "s", 0, text)])
    np.testing.assert_array_equal(read, np.where(GREY > 90, np.nan, GREY))


@pytest.mark.parametrize("compression", [None, "lzw", "jpeg"])
def test_damaged_and_oversized_files(tmp_path, compression, caplog):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, GREY, compression=compression)
    whole = path.read_bytes()
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[name].overwrite(10_001)
    caplog.clear()
    with pytest.raises(ValueError, match="100 million"):  # Decoding would fail otherwise.
        read_image(path)
    for length in (6, 100, len(whole) - 40):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="Cannot use"):
            read_image(path)
    assert not caplog.records
