"""Tags that must survive, and sizes that must be refused."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import tifffile
import torch
from astropy.io import fits
from PIL import ExifTags, Image, ImageCms

from tests.small_files import encoded, levels, save, save_shard
from torchdr.batch import deblur_files, process_files
from torchdr.files.checkpoints import load_checkpoint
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


def fits_of_many_planes():
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(levels(16)[None])]).writeto("a.fits")
    old, new = (b"ZNAXIS3 =" + count.rjust(21) for count in (b"1", b"1000000000"))
    Path("a.fits").write_bytes(Path("a.fits").read_bytes().replace(old, new))
    return "a.fits"


def tiff_of_a_huge_tile():
    tifffile.imwrite("a.tif", levels(16), tile=(16, 16), compression="zlib")
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for name in ("TileWidth", "TileLength"):
            file.pages[0].tags[name].overwrite(2**20, dtype="I")
    return "a.tif"


def empty_zarr(shape, chunks):
    pytest.importorskip("zarr").create_array("a.zarr", shape=shape, chunks=chunks, dtype="u1")
    return "a.zarr"


def empty_hdf5(shape):
    with pytest.importorskip("h5py").File("a.h5", "w") as file:
        file.create_dataset("raw", shape, "u1", chunks=True)
    return "a.h5"


def sparse_shard():
    with tarfile.open("a.tar", "w") as shard:
        for name in ("0.png", "0.bin"):
            (member := tarfile.TarInfo(name)).size = len(content := encoded(levels()))
            if name == "0.bin":
                sparse = {"size": str(2**40), "numblocks": "1", "map": f"0,{len(content)}"}
                member.pax_headers = {f"GNU.sparse.{key}": value for key, value in sparse.items()}
            shard.addfile(member, io.BytesIO(content))
    return "a.tar"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (fits_of_many_planes, "more than 100,000 planes"),
        (tiff_of_a_huge_tile, "over the limit"),
        (lambda: empty_zarr((10**9, 8, 8), (1, 8, 8)), "more than 100,000 planes"),
        (lambda: empty_zarr((10**6, 10**6), (64, 64)), "over the limit"),
        (lambda: empty_zarr((16, 16), (10**6, 10**6)), "a chunk has"),
        (lambda: empty_hdf5((10**6, 10**6)), "over the limit"),
        (sparse_shard, "over the limit"),
    ],
)
def test_a_small_file_that_claims_much_is_refused(make, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = make()
    assert cause in process_files(name, "out", torch.sqrt).failed[name]


def test_max_pixels_holds_for_every_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_shard("a.tar", {"0.png": encoded(levels())})
    fits.writeto("a.fits", levels())
    np.save("a.npy", levels())
    names = ["a.tar", "a.fits", "a.npy", save("a.tif"), save("a.webp")]
    names += [empty_hdf5((24, 24)), empty_zarr((24, 24), (8, 8))]
    causes = process_files(names, "out", torch.sqrt, max_pixels=575).failed.values()
    assert ["576 pixels, over the limit" in each for each in causes] == [True] * len(names)
    assert process_files(names, "out", torch.sqrt, max_pixels=576).done == len(names)


@pytest.mark.parametrize("sizes", [{"layers": 10**6}, {"width": 10**5}, {"coarse_width": 10**5}])
def test_a_checkpoint_must_have_the_weights_that_it_claims(sizes, tmp_path):
    sizes = {"layers": 1, "width": 2, "coarse_width": 2, "noise": [1, 2]} | sizes
    header = {"format": "torchdr", "format_version": "2", "architecture": json.dumps(sizes)}
    safetensors.torch.save_file({"network.x": torch.zeros(99)}, tmp_path / "a", header)
    with pytest.raises(ValueError, match=r"is damaged: it (claims|has too few)"):
        load_checkpoint(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("config", "noise = " + "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("kernel", "1," + "1" * 200_000 + "\n1,1\n", "no table of numbers"),
        ("kernel", "1 " + "1" * 100_000 + "x\n1 1\n", "is not a number"),
    ],
    ids=["nested", "long cell", "long word"],
)
def test_odd_text_gets_a_plain_error(name, text, cause, tmp_path):
    (path := tmp_path / "odd.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        deblur_files(save(tmp_path / "a.png"), tmp_path / "out", **{name: path})


def test_a_report_whose_lines_lack_fields_vouches_for_nothing(tmp_path):
    lines = [{"output": "a.png"}, {"output": "b.png", "output_stamp": 7, "source": []}]
    report = "\n".join(json.dumps({"format_version": 1, "status": "done"} | a) for a in lines)
    for name in ("in/a.png", "in/b.png", "out/b.png"):
        save(tmp_path / name)
    (tmp_path / "out/torchdr-report.jsonl").write_text(report + "\n" + "[" * 99_999)
    summary = process_files(tmp_path / "in", tmp_path / "out", torch.sqrt)
    assert (summary.done, len(summary.failed)) == (1, 1)
