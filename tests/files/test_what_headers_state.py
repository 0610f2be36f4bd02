"""Only light is restored, and what a header states is obeyed, kept or named."""

import struct
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin
from scipy import ndimage
from skimage import data

from torchdr import kernels
from torchdr.batch import deblur_files, process_files
from torchdr.files.formats import microscopes
from torchdr.files.kernels import find_kernel

SHARP = data.coins()[20:84, 20:92] / 255
NOISE = np.random.default_rng(0).normal(0, 0.003, SHARP.shape)
SOFT = (ndimage.gaussian_filter(SHARP, 1.2) + NOISE).astype("f4")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def job(name, kernel="gaussian:1.2", **settings):
    """All that it said."""
    summary = deblur_files(name, "out", kernel, **settings)
    return " ".join((*summary.failed.values(), *summary.warned.values(), *summary.notes.values()))


def is_sharper(result, than=SOFT):
    return np.linalg.norm(result - SHARP) < 0.85 * np.linalg.norm(than - SHARP)


@pytest.mark.parametrize("name", ["ERR", "DQ", "VAR_POISSON", "WHT", "D2IMARR"])
def test_an_extension_that_is_not_light_is_copied_and_named(name):
    parts = [fits.PrimaryHDU(), fits.ImageHDU(SOFT, name="SCI"), fits.ImageHDU(SOFT, name=name)]
    fits.HDUList(parts).writeto("a.fits")
    assert name in job("a.fits")
    assert is_sharper(fits.getdata("out/a.fits", 1))
    np.testing.assert_array_equal(fits.getdata("out/a.fits", 2), SOFT)


def test_a_blank_plane_stays_blank():
    fits.writeto("a.fits", np.stack([SOFT * np.nan, SOFT]))
    job("a.fits")
    blank, result = fits.getdata("out/a.fits")
    assert np.isnan(blank).all()
    assert is_sharper(result)


def test_a_colour_mosaic_is_refused():
    fits.writeto("a.fits", SOFT, fits.Header({"BAYERPAT": "GRBG"}))
    assert "demosaic" in job("a.fits")
    assert not Path("out/a.fits").exists()


def test_a_psf_is_brought_to_the_image_s_pixels():
    fits.writeto(
        "a.fits",
        SOFT,
        fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -3e-5, "CDELT2": 3e-5}),
    )
    psf = kernels.gaussian(31, 3.6).numpy()
    fits.writeto("psf.fits", psf, fits.Header({"PIXSCALE": 0.036}))
    assert "resampled" in job("a.fits", "psf.fits")
    assert is_sharper(fits.getdata("out/a.fits"))


def test_a_psf_is_brought_to_the_image_s_order_of_rows():
    psf = np.outer([0.1, 0.2, 0.7], [0.25, 0.5, 0.25])
    soft = (ndimage.convolve(SHARP, psf) + NOISE).astype("f4")
    fits.writeto("a.fits", soft, fits.Header({"ROWORDER": "BOTTOM-UP"}))
    fits.writeto("psf.fits", psf[::-1], fits.Header({"ROWORDER": "TOP-DOWN"}))
    assert "upside down" in job("a.fits", "psf.fits")
    assert is_sharper(fits.getdata("out/a.fits"), soft)


def test_colour_codes_reach_the_png():
    levels = np.dstack([SOFT * 900] * 3).astype("u2")
    head, box, rest = bytes(imagecodecs.avif_encode(levels, bitspersample=10)).partition(
        b"colrnclx"
    )
    Path("a.avif").write_bytes(head + box + struct.pack(">HH", 12, 18) + rest[4:])
    job("a.avif")
    assert b"cICP" + struct.pack("BB", 12, 18) in Path("out/a.png").read_bytes()


def test_a_band_that_is_left_alone_is_named():
    bands = np.dstack([SOFT * 255] * 4).astype("u1")
    tifffile.imwrite("a.tif", bands, photometric="rgb", extrasamples=["unspecified"])
    assert job("a.tif")
    np.testing.assert_array_equal(tifffile.imread("out/a.tif")[..., 3], bands[..., 3])


def test_a_mask_page_and_georeferencing_are_kept():
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(SOFT, metadata=None, extratags=[(50844, "d", 92, list(range(92)), True)])
        writer.write(SOFT > -1, subfiletype=4, photometric="mask", metadata=None)
    job("a.tif")
    with tifffile.TiffFile("out/a.tif") as file:
        assert is_sharper(file.pages[0].asarray())
        assert file.pages[1].asarray().all()
        assert tuple(file.pages[0].tags[50844].value) == tuple(range(92))


def test_an_absent_tile_stays_nodata():
    lowest, tiles = np.finfo("f4").min, [SOFT[:32, :32], None]
    layout = {"shape": (32, 64), "dtype": "f4", "tile": (32, 32), "compression": "zlib"}
    tag = (42113, "s", 0, repr(float(lowest)), True)
    tifffile.imwrite("a.tif", iter(tiles), **layout, extratags=[tag])
    job("a.tif")
    assert (tifffile.imread("out/a.tif")[:, 32:] == lowest).all()


def test_ten_bits_keep_their_white():
    bits = (SOFT * 1023).astype("u2")[..., None] >> np.arange(9, -1, -1) & 1
    tifffile.imwrite("a.tif", np.packbits(bits.reshape(len(SOFT), -1), 1), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.pages[0].tags["ImageWidth"].overwrite(SOFT.shape[1])
        file.pages[0].tags["BitsPerSample"].overwrite(10)
    assert "1023" in job("a.tif")
    assert is_sharper(tifffile.imread("out/a.tif") / 1023)


def test_doubles_keep_their_digits():
    np.save("a.npy", SOFT.astype(float) + 1e8)
    job("a.npy")
    assert is_sharper(np.load("out/a.npy") - 1e8)


def test_each_plane_of_a_channel_gets_its_own_kernel():
    psfs = np.stack([kernels.gaussian(9, sigma) for sigma in (0.7, 1.2)])
    planes = np.stack([ndimage.convolve(SHARP, psf) + NOISE for psf in psfs]).astype("f4")
    for name, array in (("a.ome.tif", planes), ("psf.ome.tif", psfs)):
        tifffile.imwrite(name, array, metadata={"axes": "CYX"})
    job("a.ome.tif", "psf.ome.tif")
    assert all(map(is_sharper, tifffile.imread("out/a.ome.tif"), planes))


def test_a_kernel_s_picture_in_srgb_is_made_linear_too():
    (chunks := PngImagePlugin.PngInfo()).add(b"sRGB", b"\0")
    Image.fromarray(np.uint8([[0, 188, 0], [188, 255, 188], [0, 188, 0]])).save(
        "k.png", pnginfo=chunks
    )
    Image.fromarray((SOFT * 255).astype("u1")).save("a.png")
    assert "made linear" in job("a.png", "k.png", linear=True)


def test_a_table_is_read_rightly_or_not_at_all():
    Path("k.txt").write_text("120\t2.450\t120\n")
    with pytest.raises(ValueError, match="decimals or thousands"):
        find_kernel("k.txt")
    Path("k.txt").write_text("# grid 2x2\n" + "1 2 1 1 2 1\n" * 6)
    assert find_kernel("k.txt").tensor.shape == (2, 2, 3, 3)


def test_limits_hold_for_claims_and_for_thumbnails():
    claim = '{"shape": [9000000, 64, 72], "truncated": true}'
    tifffile.imwrite("a.tif", SOFT, metadata=None, description=claim)
    assert "cut short" in job("a.tif")
    with tifffile.TiffWriter("b.tif") as writer:
        writer.write(SOFT, metadata=None)
        writer.write(np.zeros((400, 400), "u1"), subfiletype=1, metadata=None)
    assert "max-pixels" in job("b.tif", max_pixels=9000)


@pytest.mark.parametrize("name", ['a"<&.ome.tif', "tab\t.ome.tif"])
def test_a_name_stays_text_in_ome_xml(name):
    tifffile.imwrite(name, SOFT, metadata={"axes": "YX"})
    xml = tifffile.tiffcomment(name)
    own = f'<UUID FileName="old.ome.tif">{ElementTree.fromstring(xml).get("UUID")}</UUID>'
    tifffile.tiffcomment(name, xml.replace('PlaneCount="1"/>', f'PlaneCount="1">{own}</TiffData>'))
    said = job(name)
    if "\t" in name:
        assert "rename the file" in said
        return
    found = ElementTree.fromstring(tifffile.tiffcomment(f"out/{name}")).find(".//{*}UUID")
    assert found.get("FileName") == name


def test_an_acquisition_becomes_ome_tiff_with_a_series_for_each_position(monkeypatch):
    """No library writes the makers' formats, so this stands in for the reader."""
    stack = np.random.default_rng(0).integers(0, 999, (2, 5, 2, 16, 20), dtype="u2")
    sizes = {"X": 0.2, "Y": 0.2, "Z": 0.7}
    found = microscopes.Acquisition(
        "a", "PZCYX", stack.shape, lambda: stack, sizes, ["DAPI", "GFP"]
    )
    monkeypatch.setitem(microscopes._READERS, "nd2", lambda path: iter([found]))
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(99))
    assert not process_files("a.nd2", "out", lambda x: 2 * x).failed
    with tifffile.TiffFile("out/a.ome.tif") as file:
        assert [series.axes for series in file.series] == ["CZYX"] * 2
        np.testing.assert_array_equal([a.asarray() for a in file.series], 2 * stack.swapaxes(1, 2))
        assert 'PhysicalSizeZ="0.7"' in file.ome_metadata
        assert 'Name="GFP"' in file.ome_metadata
