"""Of the input's pixels, only what the function returned. Of its rights, all."""

import base64
import os
import stat
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import ExifTags, Image, PngImagePlugin
from torch import nn

from tests.small_files import (
    contents,
    encoded,
    levels,
    members_of,
    negative,
    read,
    save,
    save_shard,
)
from torchdr.batch import process_files

zarr, h5py = pytest.importorskip("zarr"), pytest.importorskip("h5py")

FACE = encoded(levels(32), "jpeg")
XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/" xmlns:tiff="http://ns.adobe.com/tiff/1.0/" {}>'
    "<rights>© Ångström</rights>{}</x:xmpmeta>"
)


def exif_with_thumbnail():
    entries = struct.pack("<HHIIHHII", 0x201, 4, 1, 44, 0x202, 4, 1, len(FACE))
    return b"Exif\0\0II*\0" + struct.pack("<IHIH", 8, 0, 14, 2) + entries + bytes(4) + FACE


def exif_with_maker_s_preview():
    tags = Image.Exif()
    tags[ExifTags.Base.Copyright] = "© Ångström".encode()
    tags[ExifTags.IFD.Exif] = {ExifTags.Base.MakerNote: FACE, ExifTags.Base.ISOSpeedRatings: 400}
    return tags.tobytes()


@pytest.mark.parametrize("exif", [exif_with_thumbnail(), exif_with_maker_s_preview()], ids="ab")
@pytest.mark.parametrize("names", ["jpg png", "jpg jpg", "png tif", "webp webp"])
def test_exif_keeps_no_picture(exif, names):
    source, target = (f"{name}.{suffix}" for name, suffix in zip("ab", names.split(), strict=True))
    process_files(save(source, exif=exif), target, torch.zeros_like)
    assert FACE[-200:] not in (result := Path(target).read_bytes())
    assert ("© Ångström".encode() in result) == ("©".encode() + b" " in exif)


def save_with_xmp(name, packet):
    (text := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", packet, zip=True)
    save(
        name,
        levels()[:16],
        xmp=packet.encode(),
        pnginfo=text,
        tiffinfo={700: packet.encode()},
        lossless=True,
    )


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif", "a.webp"])
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif", "b.webp"])
def test_xmp_keeps_its_rights_and_loses_its_pictures_and_orientation(source, target):
    picture = base64.encodebytes(FACE).decode()
    attributes = f'tiff:Orientation="6" original="{picture.replace(chr(10), "")}"'
    save_with_xmp(source, XMP.format(attributes, f"<image>{picture}</image>"))
    assert not process_files(source, target, negative).failed
    with Image.open(target) as image:
        packet = image.info["xmp"].decode()
        assert image.size == (16, 24)
    assert "© Ångström" in packet
    assert "Orientation" not in packet
    assert picture[-300:-270] not in packet.replace("&#10;", "\n")


def test_xmp_outlasts_another_size():
    save_with_xmp("a.jpg", packet := XMP.format("", ""))
    process_files("a.jpg", "b.png", nn.AvgPool2d(2))
    with Image.open("b.png") as image:
        assert image.info["xmp"] == packet.encode()


def test_a_png_keeps_no_profile_of_another_format():
    (text := PngImagePlugin.PngInfo()).add_text("Title", "mine")
    digits = f"\nexif\n{len(exif_with_thumbnail())}\n{exif_with_thumbnail().hex()}"
    text.add(b"zTXt", b"Raw profile type exif\0\0" + zlib.compress(digits.encode()))
    process_files(save("a.png", pnginfo=text), "b.png", torch.zeros_like)
    with Image.open("b.png") as image:
        assert image.text == {"Title": "mine"}


@pytest.mark.parametrize("place", ["first", "last", "below"])
@pytest.mark.parametrize("colours", [(), (3,)])
def test_a_tiff_s_thumbnail_is_made_from_the_result(place, colours):
    thumbnail = np.broadcast_to(levels(5).T, (*colours, 5, 5)).T
    pages = [
        (levels(40).astype("u2"), {"subifds": int(place == "below")}),
        (thumbnail, {"subfiletype": 1}),
    ]
    with tifffile.TiffWriter("a.tif") as writer:
        for values, options in pages[:: -1 if place == "first" else 1]:
            writer.write(values, metadata=None, **options)
    assert not process_files("a.tif", "b.tif", torch.zeros_like).failed
    with tifffile.TiffFile("b.tif") as file:
        found = [a.asarray() for page in file.pages for a in (page, *(page.pages or ()))]
    assert [each.any() for each in found] == [False, False]


def test_the_previews_of_containers_are_dropped_and_named():
    Path("in").mkdir()
    with h5py.File("in/a.h5", "w") as file:
        file["raw"], file["thumbnail"] = levels(200), levels(16)
    group = zarr.open_group("in/b.zarr", mode="w")
    for name in ("raw", "preview"):
        group.create_array(name, data=levels(), compressors=None)
    fits.HDUList([fits.PrimaryHDU(levels()), fits.ImageHDU(levels(16), name="THUMB")]).writeto(
        "in/c.fits"
    )
    save_shard("in/d.tar", {"0.png": encoded(levels()), "0.thumb.jpg": FACE})
    summary = process_files("in", "out", torch.zeros_like)
    assert ["dropped as previews" in note for note in summary.notes.values()] == [True] * 4
    assert list(members_of("out/d.tar")) == ["0.png"]
    assert not any(levels()[0, :16].tobytes() in each for each in contents("out").values())


def test_hdf5_keeps_nothing_in_free_space():
    with h5py.File("a.h5", "w") as file:
        file["deleted"], file["raw"], file["time"] = levels(200), levels(200), np.arange(999.0)
        del file["deleted"]
    process_files("a.h5", "b.h5", lambda x: x[..., :16, :16])
    assert not any(row.tobytes() in Path("b.h5").read_bytes() for row in levels(200))


def test_what_transparency_hides_is_replaced_too():
    (alpha := np.full((24, 24), 255, "u1"))[:9] = 0
    save("a.png", both := np.dstack([levels(), alpha]))
    process_files("a.png", "b.png", torch.zeros_like)
    np.testing.assert_array_equal(read("b.png"), np.dstack([0 * alpha, alpha]))
    process_files("a.png", "b.png", torch.clone)
    np.testing.assert_array_equal(read("b.png"), both)


@pytest.mark.parametrize("tiles", [{}, {"tile": 8, "overlap": 2}])
@pytest.mark.parametrize("name", ["a.npy", "a.zarr"])
@pytest.mark.parametrize(
    "function", [nn.AvgPool2d(2), nn.AvgPool2d(3, 1, 1, count_include_pad=False)]
)
def test_missing_pixels_have_no_effect_on_a_function(function, name, tiles):
    (field := np.full((32, 32), 1000, "f4"))[5:27, 5:27] = np.nan
    np.save("a.npy", field), zarr.create_array("a.zarr", data=field)
    assert not process_files(name, "out", function, **tiles).failed
    result = np.load("out/a.npy") if name == "a.npy" else zarr.open_array("out/a.zarr")[:]
    np.testing.assert_allclose(result[np.isfinite(result)], 1000, rtol=1e-5)


def test_tiles_need_an_overlap():
    with pytest.raises(ValueError, match="tile needs overlap"):
        process_files(save("a.png"), "b.png", negative, tile=8)
    Path("job.toml").write_text("tile = 8")
    assert process_files("a.png", "b.png", negative, config="job.toml", overlap=0).done == 1


@pytest.fixture
def _usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.usefixtures("_usual_umask")
@pytest.mark.parametrize(
    ("private", "mode", "expected"),
    [
        ("in/a.png", 0o644, 0o644),
        ("in/a.png", 0o640, 0o640),
        ("in/a.png", 0o600, 0o600),
        ("in", 0o700, 0o600),
        ("out/a.png", 0o600, 0o600),
    ],
)
def test_a_result_is_no_more_readable_than_its_input_or_its_forerunner(private, mode, expected):
    process_files(save("in/a.png").parent, "out", negative)
    os.chmod(private, mode)
    process_files("in", "out", torch.sqrt)
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("out").iterdir()} == {expected}


@pytest.mark.usefixtures("_usual_umask")
def test_a_private_store_stays_private_while_it_is_built():
    zarr.create_array("a.zarr", data=levels())
    os.chmod("a.zarr", 0o700)
    modes = []
    process_files(
        "a.zarr",
        "b.zarr",
        lambda x: modes.extend(a.stat().st_mode for a in Path().glob("*.work")) or x,
    )
    modes += [path.stat().st_mode for path in (Path("b.zarr"), *Path("b.zarr").rglob("*"))]
    assert len(modes) > 3
    assert not any(mode & 0o077 for mode in modes)
