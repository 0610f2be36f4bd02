"""An image gets the same decisions and pixels wherever it is stored, and keeps its peaks."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from tests.instruments import exposed, starlight, tensor
from tests.pictures import blurred_cat
from torchdr import deblur, kernels
from torchdr.batch import deblur_array, deblur_files

zarr, dask = pytest.importorskip("zarr"), pytest.importorskip("dask.array")
h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore:.*guesses= turns off")


def job(source, kernel, **settings):
    summary = deblur_files(source, "out", kernel, device="cpu", **settings)
    lines = map(json.loads, summary.report.read_text().splitlines())
    return next(each for each in lines if Path(each["input"]).name == source)


def photograph():
    """With a stuck pixel, and padding."""
    image = 900 * blurred_cat(0.005, 200, kernel=kernels.gaussian(9, 1.2))[0][1].numpy()
    image[150, 40], image[:, -12:] = 3000, 0
    return image, kernels.gaussian(9, 1.2), {"tile": 160}, {"stuck", "padding"}


def sky():
    image = exposed(starlight(300, 1.0, 200))
    return image, kernels.gaussian(9, 1.0), {"tile": 160, "iterations": 20}, {"model", "stars"}


def stack():
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((6, 30, 170)), 2) > 0
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(50 + 400.0 * blobs, 1))
    return (
        counts,
        kernels.gaussian(5, (1, 1, 1)),
        {"dims": 3, "tile": 80, "iterations": 8},
        {"model"},
    )


@pytest.mark.parametrize("case", [photograph, sky, stack])
def test_a_tensor_a_tiff_a_zarr_and_a_dask_array_agree(case):
    image, kernel, options, guesses = case()
    image = image.astype("f4")
    expected, (told,) = deblur(tensor(image), kernel, details=True, **options)
    assert told.guesses.keys() >= guesses
    assert not torch.equal(expected, deblur(tensor(image), kernel, **options | {"tile": None}))

    tifffile.imwrite("a.tif", image, photometric="minisblack")
    zarr.create_array("a.zarr", data=image, chunks=(37,) * image.ndim)
    for name, read in (("a.tif", tifffile.imread), ("a.zarr", zarr.open_array)):
        record = job(name, kernel, **options)
        assert record["guesses"] == told.guesses
        assert (record["noise"], record["weight"]) == pytest.approx((told.noise, told.weight), 1e-4)
        np.testing.assert_allclose(read(f"out/{name}")[...], expected, 0, 1e-5 * image.max())
    lazy = deblur_array(dask.from_array(image, 23), kernel, device="cpu", **options)
    np.testing.assert_allclose(lazy.compute(), expected, 0, 1e-5 * image.max())


def test_a_dask_array_keeps_its_gaps_its_digits_and_an_empty_chunk():
    kernel = kernels.gaussian(9, 1.2)
    image, sharp = (each[0].double().numpy() for each in blurred_cat(0.002, 48, kernel=kernel))
    masked = np.ma.masked_array((1e6 + image / 100).astype(">f8"), np.eye(len(image), dtype=bool))
    lazy = dask.from_array(masked, ((20, 0, len(image) - 20), -1), asarray=False)
    result = deblur_array(lazy, kernel, device="cpu").compute()
    assert np.array_equal(np.isnan(result), masked.mask)
    assert np.nanstd(100 * (result - 1e6) - sharp) < np.std(image - sharp)


def beads():
    scene = np.full((64, 64), 200.0)
    scene[16::32, 16::32] = 6e5
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.8)).astype("u2")


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.h5", "a.zarr"])
def test_peaks_that_outgrow_their_integers_are_saved_as_floats(name):
    tifffile.imwrite("a.tif", image := beads())
    np.save("a.npy", image)
    zarr.create_array("a.zarr", data=image)
    with h5py.File("a.h5", "w") as file:
        file["raw"] = image
    record = job(name, "gaussian:1.8", model="poisson")
    read = {"a.tif": tifffile.imread, "a.npy": np.load, "a.zarr": zarr.open_array}
    result = read.get(name, lambda path: h5py.File(path)["raw"])(f"out/{name}")[...]
    expected = deblur(tensor(image), kernels.gaussian(None, 1.8), "poisson")
    assert result.max() == pytest.approx(expected.max().item(), rel=0.01)
    assert result.max() > 2**16
    assert "saved as float32" in record["notes"][-1]


def test_a_format_without_floats_refuses_to_cut_off_stars():
    Path("a.png").write_bytes(imagecodecs.png_encode(beads()))
    assert "--dtype float32" in job("a.png", "gaussian:1.8")["error"]


@pytest.mark.parametrize("bits", [8, 16])
def test_a_photograph_keeps_its_type_and_ends_at_white(bits):
    image = (1.6 * blurred_cat(0.005, kernel=kernels.disk(3))[0]).clamp(0, 1).permute(1, 2, 0)
    tifffile.imwrite("a.tif", ((2**bits - 1) * image).numpy().round().astype(f"uint{bits}"))
    assert job("a.tif", "disk:3")["bounds"][1] == 1
    assert tifffile.imread("out/a.tif").dtype == f"uint{bits}"


def test_a_z_stack_without_a_kernel_is_refused():
    tifffile.imwrite("a.tif", np.stack([beads()] * 3), imagej=True, metadata={"axes": "ZYX"})
    assert "it is a z-stack" in job("a.tif", None)["error"]
    assert job("a.tif", None, dims=2)["status"] == "done"
