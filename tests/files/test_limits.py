"""Tags that must survive, and sizes that must be refused."""

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms

from torchdr.batch import deblur_files
from torchdr.files.formats import png


def restored(source, name=None):
    target = source.with_name(name or f"out{source.suffix}")
    return deblur_files(source, target, "gaussian:0.5", iterations=1), target


def test_a_geotiff_keeps_its_place_and_a_user_s_tag_but_no_maker_s_pointer(tmp_path):
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (33922, "d", 6, (0.0, 0.0, 0.0, 5e5, 4e6, 0.0)),
        (65001, "H", 2, (7, 8)),
        (40000, "I", 1, 1234),
    ]
    image = np.random.default_rng(0).integers(0, 999, (12, 12), "u2")
    tifffile.imwrite(tmp_path / "a.tif", image, extratags=tags)
    with tifffile.TiffFile(restored(tmp_path / "a.tif")[1]) as file:
        found = {tag.code: tag.value for tag in file.pages[0].tags}
    assert [found.get(code) for code, *_ in tags] == [*(tag[3] for tag in tags[:3]), None]


def test_a_png_keeps_its_colour_profile_whole(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (12, 12), "teal").save(tmp_path / "a.png", icc_profile=profile)
    with Image.open(restored(tmp_path / "a.png")[1]) as image:
        assert image.info["icc_profile"] == profile


@pytest.mark.parametrize(("width", "fits"), [(16_000, True), (17_000, False)])
def test_a_side_that_webp_cannot_hold_is_refused_by_name(tmp_path, width, fits):
    Image.new("L", (width, 2), 90).save(tmp_path / "a.png")
    summary, target = restored(tmp_path / "a.png", "b.webp")
    assert target.exists() == fits
    assert fits or "more than 16,383" in str(summary.failed)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_the_header_of_a_png_gives_its_shape(tmp_path, mode):
    Image.new(mode, (7, 5)).save(tmp_path / "a.png")
    assert png.shapes("png", tmp_path / "a.png") == [(5, 7, len(mode))]


def test_a_turned_photograph_swaps_its_sizes_and_drops_a_pointer_that_would_dangle(tmp_path):
    tags, names = Image.Exif(), ExifTags.Base
    tags[names.Orientation] = 6
    own = tags.get_ifd(ExifTags.IFD.Exif)
    own.update(
        {names.ExifImageWidth: 16, names.ExifImageHeight: 8, ExifTags.IFD.Interop: {1: "R98"}}
    )
    Image.new("RGB", (16, 8), "teal").save(tmp_path / "a.jpg", exif=tags)
    with Image.open(restored(tmp_path / "a.jpg", "b.tif")[1]) as image:
        found = image.getexif().get_ifd(ExifTags.IFD.Exif)
    assert found == {names.ExifImageWidth: 8, names.ExifImageHeight: 16}
