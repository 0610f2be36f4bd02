"""Files as users bring them: gaps, sets, previews, other formats, and jobs that must be refused."""

import json
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image

from tests.commands import torchdr
from tests.imaging.test_flux import beads
from tests.imaging.test_masks import GAUSSIAN, OBSERVED, SHARP
from torchdr import deblur, kernels
from torchdr.batch import deblur_files
from torchdr.batch.processors import restoring
from torchdr.files.images import read_image
from torchdr.files.kernels import read_kernel

GREY, TRUTH = OBSERVED[1].numpy(), SHARP[1].numpy()
RGB = (255 * OBSERVED).round().byte().permute(1, 2, 0).numpy()
GAP = np.s_[30:45, 30:45]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def restored(kernel=GAUSSIAN, **settings):
    """The report's records."""
    summary = deblur_files("in", "out", kernel, **settings)
    assert not summary.failed
    return [json.loads(line) for line in summary.report.read_text().splitlines()]


def assert_sharper(result, white=1.0):
    outside = np.ones(GREY.shape, bool)
    outside[GAP] = False
    errors = [np.mean((each - TRUTH)[outside] ** 2) for each in (result / white, GREY)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    ("dtype", "white", "value", "tag"),
    [
        ("f4", 1, -9999, "-9999"),
        ("f4", 1, -3.4028235e38, "-3.4028234663852886e+38"),
        ("f8", 1, np.nan, None),
        ("u2", 65535, 0, "0"),
        ("i2", 9000, -32768, "-32768"),
    ],
)
def test_nodata_and_nan(dtype, white, value, tag):
    values = (GREY * white).astype(dtype)
    values[GAP] = value
    tifffile.imwrite("in/a.tif", values, extratags=[(42113, "s", 0, tag, True)] if tag else [])
    assert restored()[0]["masked"] == 225
    result = tifffile.imread("out/a.tif")
    np.testing.assert_array_equal(result[GAP], values[GAP])
    assert_sharper(result, white)


def test_transparent_pixels():
    rgba = np.dstack([RGB, np.full(GREY.shape, 255, np.uint8)])
    rgba[GAP] = (255, 0, 255, 0)
    Image.fromarray(rgba).save("in/a.png")
    assert restored()[0]["masked"] == 225
    result = np.asarray(Image.open("out/a.png"))
    assert (result[GAP] == (255, 0, 255, 0)).all()
    assert_sharper(result[..., 1], 255)


def test_a_letterbox_is_counted_and_told_unless_that_is_turned_off():
    Image.fromarray(np.pad(RGB, ((10, 10), (0, 0), (0, 0)))).save("in/a.png")
    assert (
        "note: in/a.png: 1720 pixels" in torchdr("deblur", "in", "-k", "disk:2", "-o", "a").output
    )
    assert restored()[0]["masked"] == 1720
    assert not np.asarray(Image.open("out/a.png"))[:10].any()
    assert restored(padding=False)[0]["masked"] == 0


def write_stack(path, stack, z=0.2, unit="um", size=0.1):
    metadata = {"axes": "ZYX", "spacing": z, "unit": unit}
    tifffile.imwrite(path, stack, imagej=True, resolution=(1 / size, 1 / size), metadata=metadata)


def test_a_bead_that_outgrows_16_bits_is_saved_as_floats():
    counts, psf, windows = beads(3, 400, 40)
    write_stack("in/a.tif", counts.numpy().astype("u2"))
    (record,) = restored(psf, dims=3, model="poisson")
    assert (record["clipped"], record["warning"]) == (0, None)
    assert "saved as float32" in record["notes"][-1]
    assert tifffile.imread("out/a.tif").max() > 2**16
    result = tifffile.imread("out/a.tif").astype(float)
    for window, light in windows:
        assert (result[window] - np.median(result)).sum() == pytest.approx(light, rel=0.05)


def test_a_psf_with_other_voxels_and_a_background():
    counts, psf, _ = beads(3, 30, 15)
    write_stack("in/a.tif", counts.numpy(), z=0.3)
    fine = torch.nn.functional.pad(kernels.gaussian(None, (6.0, 1.5, 1.5)), [4] * 4)
    write_stack("psf.tif", (fine + fine.max() / 50).numpy(), z=100, unit="nm", size=100)
    notes = restored("psf.tif", model="poisson")[0]["notes"]
    assert ["resampled" in notes[0], "background" in notes[1]] == [True, True]
    expected = deblur(counts, psf, "poisson", dims=3, spacing=(3, 1, 1))
    assert (torch.tensor(tifffile.imread("out/a.tif")) - expected).norm() < 0.1 * expected.norm()


def write_ome(names, stacks):
    """One file for each channel, each of which describes them all."""
    depth, height, width = stacks[0].shape
    ids = [f"urn:uuid:00000000-0000-4000-8000-{c:012d}" for c in range(len(names))]
    planes = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{z}" PlaneCount="1">'
        f'<UUID FileName="{name}">{ids[c]}</UUID></TiffData>'
        for c, name in enumerate(names)
        for z in range(depth)
    )
    channels = "".join(
        f'<Channel ID="Channel:0:{c}" Name="Kanal µ" SamplesPerPixel="1"/>'
        for c in range(len(names))
    )
    for name, own, stack in zip(names, ids, stacks, strict=True):
        xml = (
            '<?xml version="1.0" encoding="UTF-8"?>'
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{own}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float" '
            f'SizeX="{width}" SizeY="{height}" SizeZ="{depth}" SizeC="{len(names)}" SizeT="1">'
            f"{channels}{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"in/{name}", stack.numpy(), description=xml.encode(), metadata=None)


@pytest.mark.parametrize("settings", [{}, {"format": "tiff"}])
def test_an_ome_set_opens_without_its_inputs(settings, tmp_path):
    stacks, psf = torch.poisson(torch.full((2, 6, 16, 16), 50.0)), kernels.gaussian(3, (1, 1, 1))
    write_ome(["c0.ome.tif", "c1.ome.tif"], stacks)
    first = restored(psf, dims=3, **settings)[0]["output"]
    for path in (tmp_path / "in").iterdir():
        path.unlink()
    np.testing.assert_allclose(
        tifffile.imread(f"out/{first}"), deblur(stacks, psf, dims=3), atol=0.01
    )


def test_an_ome_file_under_a_new_name_points_at_itself():
    write_ome(["a.ome.tif"], [OBSERVED.repeat(2, 1, 1)])
    deblur_files("in/a.ome.tif", name := 'in/b & "c".ome.tif', GAUSSIAN)
    with tifffile.TiffFile(name) as file:
        assert "a.ome.tif" not in file.ome_metadata
        assert "Kanal µ" in file.ome_metadata
        assert_sharper(file.asarray()[1])


def test_the_image_below_a_thumbnail():
    with tifffile.TiffWriter("in/a.tif") as writer:
        writer.write(RGB[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        writer.write(RGB, metadata=None)
    restored()
    assert_sharper(tifffile.imread("out/a.tif")[..., 1], 255)


@pytest.mark.parametrize("kind", ["float", "unsigned", "scaled", "compressed"])
def test_fits_keeps_its_headers_and_extensions(kind, tmp_path):
    values = (GREY * 60000).astype("u2" if kind in ("unsigned", "compressed") else "f4")
    science = (fits.CompImageHDU if kind == "compressed" else fits.ImageHDU)(
        values.copy(), name="SCI"
    )
    science.header["OBJECT"] = "M 31"
    if kind == "scaled":
        science.scale("int16", bscale=2, bzero=30000)
    if kind == "float":
        science.data[GAP] = np.nan
    flags = fits.ImageHDU(np.eye(86, dtype="i2"), name="DQ")
    fits.HDUList([fits.PrimaryHDU(), science, flags]).writeto("in/a.fits", checksum=True)
    restored()
    (tmp_path / "in/a.fits").unlink()
    with fits.open("out/a.fits", checksum=True) as file:
        assert file["SCI"].header["OBJECT"] == "M 31"
        assert np.isnan(file["SCI"].data).sum() == 225 * (kind == "float")
        assert (file["DQ"].data == np.eye(86)).all()
        assert_sharper(file["SCI"].data, 60000)


def test_every_file_that_looks_like_an_image_is_read_or_named(tmp_path):
    Image.fromarray(RGB).save("in/a.avif", quality=100, subsampling="4:4:4")
    deep = imagecodecs.avif_encode(RGB.astype("u2") * 4, bitspersample=10)
    (tmp_path / "in/b.avif").write_bytes(deep)
    pillow_heif.from_bytes("RGB", (86, 86), RGB.tobytes()).save("in/c.HEIC", quality=-1, chroma=444)
    for name in ("d.btf", "e.tf8", "f.lsm", "g.NEF", "h.scan"):
        tifffile.imwrite(f"in/{name}", RGB, bigtiff=name < "f")
    for name in ("i.oib", "j.gif", "notes.txt"):
        (tmp_path / "in" / name).write_text("BM")
    result = torchdr("deblur", "in", "-k", "gaussian:1.6", "-o", "out")
    assert "6 restored, 0 skipped, 0 failed, 4 passed over" in result.output
    assert "g.NEF: it is a camera's raw file; develop it" in result.output
    for name in ("a.png", "b.png", "c.png", "d.btf", "e.tf8", "f.tif"):
        (picture,) = read_image(tmp_path / "out" / name)
        assert (picture.white == 65535) == (name == "b.png")
        assert_sharper(picture.samples[..., 1], picture.white)


def test_a_missing_extra_is_named(monkeypatch):
    fits.writeto("in/a.fits", GREY)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    assert 'pip install ".[fits]"' in deblur_files("in", "out", GAUSSIAN).failed["in/a.fits"]


@pytest.mark.parametrize(
    "text",
    [
        '"","V1","V2","V3"\n"1",1,2,1\n"2",2,4,3\n',
        '"";"V1";"V2";"V3"\n"1";1,0;2;1\n"2";2;4;3\n',
        '"V1" "V2" "V3"\n"1" 1 2 1\n"2" 2 4 3\n',
        ",0,1,2\n0,1.0,2.0,1.0\n1,2.0,4.0,3.0\n",
        "\t0\t1\t2\n0\t1\t2\t1\n1\t2\t4\t3\n",
        "     0    1    2\n0  1.0  2.0  1.0\n1  2.0  4.0  3.0\n",
        "index,a,b,c\n0,1,2,1\n1,2,4,3\n",
        "a,b,c\n1,2,1\n2,4,3\n",
    ],
)
def test_a_kernel_table_with_row_numbers(text, tmp_path):
    (tmp_path / "k.csv").write_text(text)
    torch.testing.assert_close(
        read_kernel(tmp_path / "k.csv"), torch.tensor([[1, 2, 1], [2, 4, 3]]) / 13
    )


@pytest.mark.parametrize(
    ("output", "kernel", "message"),
    [
        ("out.png", "disk:1", "PNG cannot hold"),
        ("in/a.tif/out.tif", "disk:1", "Not a directory"),
        ("x" * 300 + ".tif", "disk:1", "too long"),
        ("out.tif", "gaussian:300:200", "must be in pixels"),
    ],
)
def test_a_hopeless_job_is_refused_before_any_solving(output, kernel, message, monkeypatch):
    tifffile.imwrite("in/a.tif", GREY)
    monkeypatch.setattr(restoring, "deblurred", pytest.fail)
    monkeypatch.setenv("RANK", "3")
    result = torchdr("deblur", "in/a.tif", "-k", kernel, "-o", output)
    assert result.exit_code
    assert message in result.output


def test_a_huge_kernel_and_a_lack_of_memory_get_one_sentence(monkeypatch):
    tifffile.imwrite("in/a.tif", GREY)
    assert (
        "far larger than the image" in deblur_files("in", "out", "gaussian:150").failed["in/a.tif"]
    )
    monkeypatch.setattr(restoring, "deblurred", lambda *arguments, **options: torch.empty(2**50))
    assert deblur_files("in", "out", GAUSSIAN).failed["in/a.tif"].startswith("there is not enough")


@pytest.mark.parametrize(("z", "is_resampled"), [(0.301, False), (0.32, True)])
def test_a_psf_is_not_resampled_for_the_rounding_of_its_voxels(z, is_resampled):
    counts, psf, _ = beads(3, 30, 15)
    write_stack("in/a.tif", counts.numpy(), z=0.3)
    write_stack("psf.tif", psf.numpy(), z=z)
    (record,) = restored("psf.tif", model="poisson", iterations=1)
    assert ("resampled" in str(record.get("notes"))) == is_resampled
