import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps

from torchdr.files.images import encode_image, read_header, read_image
from torchdr.files.picture import Picture

TAG = ExifTags.Base
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(dtype, *shape):
    values = np.random.default_rng(0).random(shape)
    if np.dtype(dtype).kind == "f":
        return (900 * values - 100).astype(dtype)
    return (values * np.iinfo(dtype).max).astype(dtype)


def write_image(path, pictures):
    path.write_bytes(encode_image(pictures, path))


def through_tensors(source, target):
    write_image(target, [page.with_tensor(page.tensor()) for page in read_image(source)])
    return target


def hand_made_png(path, samples, depth, colour_type, *chunks):
    """A PNG written without any codec."""
    height, width = samples.shape[:2]
    bits = np.unpackbits(samples.astype(">u2").reshape(height, -1, 1).view(np.uint8), axis=-1)
    rows = np.packbits(bits[..., -depth:].reshape(height, -1), axis=-1)
    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    data = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes())
    parts = (b"IHDR" + header, *chunks, b"IDAT" + data, b"IEND")
    packed = ((len(part) - 4).to_bytes(4) + part + zlib.crc32(part).to_bytes(4) for part in parts)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))
    return path


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_png_is_bit_exact(tmp_path, dtype, colour_type, channels):
    samples = noise(dtype, 7, 9, channels)
    source = hand_made_png(tmp_path / "a.png", samples, 8 * samples.itemsize, colour_type)
    np.testing.assert_array_equal(read_image(source)[0].samples, samples, strict=True)
    written = imagecodecs.png_decode(through_tensors(source, tmp_path / "b.png").read_bytes())
    np.testing.assert_array_equal(np.atleast_3d(written), samples, strict=True)


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_low_depths_and_palettes_widen(tmp_path, depth):
    index, palette = noise(np.uint8, 7, 9, 1) % 2**depth, noise(np.uint8, 2**depth, 4)
    grey = read_image(hand_made_png(tmp_path / "a.png", index, depth, 0))[0]
    np.testing.assert_array_equal(grey.samples, index * (255 // (2**depth - 1)))
    chunks = b"PLTE" + palette[:, :3].tobytes(), b"tRNS" + palette[:, 3].tobytes()
    coloured = read_image(hand_made_png(tmp_path / "b.png", index, depth, 3, *chunks))[0]
    np.testing.assert_array_equal(coloured.samples, palette[index[..., 0]])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.float32])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((7, 9), {"compression": "lzw"}),
        ((7, 9), {"photometric": "miniswhite", "byteorder": ">"}),
        ((7, 9, 3), {"photometric": "rgb", "bigtiff": True}),
        ((7, 9, 4), {"photometric": "rgb", "tile": (16, 16)}),
        ((7, 9, 4), {"photometric": "separated"}),
        ((5, 7, 9), {"photometric": "minisblack"}),
    ],
)
def test_tiff_is_bit_exact(tmp_path, dtype, shape, options):
    tifffile.imwrite(tmp_path / "a.tif", samples := noise(dtype, *shape), **options)
    with tifffile.TiffFile(through_tensors(tmp_path / "a.tif", tmp_path / "b.tif")) as file:
        np.testing.assert_array_equal(file.asarray(), samples, strict=True)
        assert file.pages[0].photometric.name.lower() == options.get("photometric", "minisblack")


def test_planar_tiff(tmp_path):
    planes = noise(np.uint16, 3, 7, 9)
    tifffile.imwrite(tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(
        read_image(tmp_path / "a.tif")[0].samples, planes.transpose(1, 2, 0)
    )


@pytest.mark.parametrize("shape", [(7, 9), (7, 9, 3), (3, 7, 9), (6, 7, 9), (2, 3, 7, 9)])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_npy_keeps_its_layout(tmp_path, shape, dtype):
    np.save(tmp_path / "a.npy", samples := noise(dtype, *shape))
    assert read_image(tmp_path / "a.npy")[0].samples.shape[:2] == (7, 9)
    written = np.load(through_tensors(tmp_path / "a.npy", tmp_path / "b.npy"))
    np.testing.assert_array_equal(written, samples, strict=True)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "L", {}),
        ("a.jpg", "RGB", {"progressive": True}),
        ("a.jpg", "CMYK", {}),
        ("a.bmp", "RGB", {}),
        ("a.webp", "RGB", {}),
        ("a.webp", "RGBA", {"lossless": True}),
        ("a.tif", "RGB", {"compression": "jpeg"}),
    ],
)
def test_the_default_output_holds_what_pillow_shows(tmp_path, name, mode, options):
    source = tmp_path / name
    Image.fromarray(noise(np.uint8, 16, 24, 4)).convert(mode).save(source, **options)
    target = tmp_path / f"b{read_header(source).lossless_suffix(source.suffix)}"
    with Image.open(source) as shown, Image.open(through_tensors(source, target)) as written:
        assert written.mode == mode
        np.testing.assert_array_equal(written, shown)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_honoured_once(tmp_path, suffix, orientation):
    source, tags = tmp_path / f"a{suffix}", Image.Exif()
    tags[TAG.Orientation] = orientation
    Image.fromarray(noise(np.uint8, 8, 16, 3)).save(source, exif=tags)
    with (
        Image.open(source) as stored,
        Image.open(through_tensors(source, tmp_path / "b.png")) as out,
    ):
        np.testing.assert_array_equal(out, ImageOps.exif_transpose(stored))
        assert out.getexif().get(TAG.Orientation, 1) == 1


@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif"])
def test_metadata_is_kept(tmp_path, source, target):
    tags = Image.Exif()
    tags[TAG.Make], tags[ExifTags.IFD.Exif] = "Maker", {TAG.ISOSpeedRatings: 400}
    options = {"exif": tags.tobytes(), "icc_profile": PROFILE, "dpi": (300, 150)}
    Image.fromarray(noise(np.uint8, 8, 16, 3)).save(tmp_path / source, **options)
    with Image.open(through_tensors(tmp_path / source, tmp_path / target)) as written:
        assert written.info["icc_profile"] == PROFILE
        assert [float(each) for each in written.info["dpi"]] == pytest.approx([300, 150], abs=0.1)
        assert written.getexif()[TAG.Make] == "Maker"
        assert written.getexif().get_ifd(ExifTags.IFD.Exif)[TAG.ISOSpeedRatings] == 400


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy"])
def test_a_cut_file_and_a_large_one_are_refused_by_name(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_image(path, [Picture.of(noise(np.uint8, 40, 50, 3))])
    with pytest.raises(ValueError, match="2,000 pixels, over the limit of 1,999"):
        read_header(path, 1999)
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(ValueError, match=f"cannot read .*a{suffix}"):
        read_image(path)


def test_a_format_that_would_lose_bits_is_refused(tmp_path):
    with pytest.raises(ValueError, match="JPEG cannot hold"):
        write_image(tmp_path / "a.jpg", [Picture.of(noise(np.uint16, 8, 8))])
    assert not list(tmp_path.iterdir())
