"""Zarr, HDF5 and tar files come back in their own form, also when they are read in tiles."""

import io
import sys
import tarfile
from pathlib import Path
from signal import SIGKILL

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from torch.nn.functional import interpolate

from tests.commands import signalled, torchdr, torchrun
from tests.small_files import encoded, save_shard
from torchdr import deblur, kernels
from torchdr.batch import deblur_array, deblur_files, process_files

zarr, h5py = pytest.importorskip("zarr"), pytest.importorskip("h5py")

PSF = kernels.gaussian(5, (1, 1, 1))
VOLUMES = ("--kernel", "psf.tif", "--tile", 48, "--iterations", 10, "--quiet")


@pytest.fixture(autouse=True)
def _with_inputs(_in_a_scratch_folder):
    Path("in").mkdir()
    tifffile.imwrite("psf.tif", PSF.numpy())


def cells(shape=(10, 32, 40)):
    rng = np.random.default_rng(0)
    blobs = ndimage.gaussian_filter(rng.standard_normal(shape), 2.5) > 0.01
    return rng.poisson(ndimage.gaussian_filter(100 + 900.0 * blobs, 1)).astype("u2")


def save_ome_zarr(volume, version="0.4"):
    """With a half-size level, and labels."""
    root = zarr.open_group("in/a.zarr", mode="w", zarr_format=2 if version == "0.4" else 3)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    names = {"dimension_names": tuple("zyx")} if version == "0.5" else {}

    def pyramid(group, *levels, **more):
        datasets = []
        for k, level in enumerate(levels):
            group.create_array(
                str(k), data=np.ascontiguousarray(level), chunks=(8, 20, 20), **names
            )
            scale = {"type": "scale", "scale": [0.5, 0.5 * 2**k, 0.5 * 2**k]}
            datasets.append({"path": str(k), "coordinateTransformations": [scale]})
        ome = {"multiscales": [{"axes": axes, "datasets": datasets}], **more}
        group.attrs.update(ome if version == "0.4" else {"ome": ome | {"version": version}})

    pyramid(root, volume, volume[:, ::2, ::2])
    pyramid(root.create_group("labels").create_group("cells"), (volume > 500).astype("u1"))
    root.attrs["owner"] = "lab"


def near_the_whole(result, volume, iterations=10):
    whole = deblur(torch.tensor(volume / 65535).float(), PSF, dims=3, iterations=iterations) * 65535
    change = np.linalg.norm(whole.numpy() - volume)
    return np.linalg.norm(whole.numpy() - result) < 0.1 * change


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_keeps_its_labels_and_attributes_and_gets_a_new_pyramid(version):
    save_ome_zarr(volume := cells(), version)
    assert not deblur_files("in", "out", "psf.tif", iterations=10).failed
    old, new = (zarr.open_group(f"{folder}/a.zarr", mode="r") for folder in ("in", "out"))
    assert near_the_whole(new["0"][:], volume)
    means = new["0"][:].reshape(10, 16, 2, 20, 2).mean((2, 4))
    np.testing.assert_allclose(new["1"][:], means, atol=0.5)
    np.testing.assert_array_equal(new["labels/cells/0"][:], volume > 500)
    assert new.attrs.asdict() == old.attrs.asdict()
    assert new.metadata.zarr_format == old.metadata.zarr_format
    assert deblur_files("in", "out", "psf.tif", iterations=10).skipped == 1


def zoomed(x):
    return interpolate(x, scale_factor=(1, 2, 2)).repeat(1, 2, 1, 1, 1)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_describes_a_result_of_another_shape_and_type(version):
    save_ome_zarr(volume := cells(), version)
    assert not process_files(
        "in", "out", zoomed, dims=3, tile=16, overlap=0, dtype="float32"
    ).failed
    new = zarr.open_group("out/a.zarr", mode="r")
    np.testing.assert_allclose(new["0"][:], [volume.repeat(2, 1).repeat(2, 2)] * 2, rtol=1e-6)
    np.testing.assert_allclose(new["1"][:], [volume] * 2, rtol=1e-6)
    pyramid = new.attrs.get("ome", new.attrs)["multiscales"][0]
    assert [axis["name"] for axis in pyramid["axes"]] == list("czyx")
    assert pyramid["datasets"][0]["coordinateTransformations"][0]["scale"] == [1, 0.5, 0.25, 0.25]


def save_hdf5(volume):
    with h5py.File("in/a.h5", "w") as file:
        file.create_dataset("scan/raw", data=volume, compression="gzip")
        file["scan/raw"].attrs["element_size_um"] = [0.5, 0.5, 0.5]
        file["scan/labels"], file["times"] = (volume > 500).astype("u1"), np.arange(10.0)
        file.attrs["owner"] = "lab"


def test_hdf5_keeps_all_but_its_images():
    save_hdf5(volume := cells((10, 72, 64)))
    summary = deblur_files("in", "out", "psf.tif", iterations=10, tile=48)
    assert "scan/labels" in next(iter(summary.notes.values()))
    with h5py.File("out/a.h5") as file:
        assert near_the_whole(file["scan/raw"][:], volume)
        np.testing.assert_array_equal(file["scan/labels"], volume > 500)
        assert (file.attrs["owner"], file["times"][9]) == ("lab", 9)


def test_hdf5_takes_a_result_of_another_shape_and_type():
    save_hdf5(volume := cells())
    assert not process_files(
        "in", "out", zoomed, dims=3, tile=16, overlap=0, dtype="float32"
    ).failed
    with h5py.File("out/a.h5") as file:
        np.testing.assert_allclose(file["scan/raw"], [volume.repeat(2, 1).repeat(2, 2)] * 2, 1e-6)
        assert list(file["scan/raw"].attrs["element_size_um"]) == [0.5, 0.25, 0.25]


def test_arrays_are_chosen_by_name():
    save_hdf5(volume := cells())
    process_files("in", "out", torch.zeros_like, arrays=["*/labels"])
    with h5py.File("out/a.h5") as file:
        np.testing.assert_array_equal(file["scan/raw"], volume)
        assert not file["scan/labels"][:].any()


def test_a_tiff_volume_in_tiles_is_near_the_whole():
    tifffile.imwrite("in/a.tif", volume := cells((10, 72, 64)))
    assert torchdr("deblur", "in", "-o", "out", *VOLUMES).exit_code == 0
    assert near_the_whole(tifffile.imread("out/a.tif"), volume)


def test_a_killed_zarr_job_goes_on_from_its_last_tile_and_processes_share_the_tiles():
    save_ome_zarr(cells((10, 120, 120)))

    def tiles_done():
        return sum(log.read_text().count("\n") for log in Path("out").glob("*.work/*/*.steps0"))

    assert signalled(SIGKILL, tiles_done, "deblur", "in", "-o", "out", *VOLUMES)[0] == -SIGKILL
    assert not Path("out/a.zarr").exists()
    first = next(Path("out").glob("*.work/*/result/0/0.0.0"))
    stamp = first.stat().st_mtime_ns
    assert torchdr("deblur", "in", "-o", "out", *VOLUMES).exit_code == 0
    assert Path("out/a.zarr/0", first.name).stat().st_mtime_ns == stamp
    assert {each.name for each in Path("out").iterdir()} == {"a.zarr", "torchdr-report.jsonl"}

    assert torchdr("deblur", "in", "-o", "unbroken", *VOLUMES).exit_code == 0
    assert torchrun("deblur", "in", "-o", "shared", *VOLUMES).returncode == 0
    for level in "01":
        expected = zarr.open_array(f"unbroken/a.zarr/{level}")[:]
        for folder in ("out", "shared"):  # Other threads may round a sum the other way.
            np.testing.assert_allclose(
                zarr.open_array(f"{folder}/a.zarr/{level}"), expected, atol=1
            )


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
def test_a_shard_keeps_its_order_and_a_name_is_never_a_path(name):
    levels = (cells()[0] // 5).astype("u1")
    copied = {"1.cls": b"7", "1.mask.png": encoded(levels)}
    save_shard(
        f"in/{name}",
        members := {"1.png": encoded(levels), **copied, "../../3.png": encoded(levels)},
    )
    assert not process_files("in", "out", lambda x: 1 - x).failed
    with tarfile.open(f"out/{name}") as shard:
        found = {member.name: shard.extractfile(member).read() for member in shard}
    assert list(found) == list(members)
    assert copied.items() <= found.items()
    for key in ("1.png", "../../3.png"):
        np.testing.assert_array_equal(Image.open(io.BytesIO(found[key])), 255 - levels)
    assert not [*Path().rglob("3.png"), *Path("..").glob("3.png")]


@pytest.mark.parametrize("name", ["a.tar", "a.h5"])
def test_a_container_that_was_cut_short_fails_by_name(name):
    save_hdf5(cells())
    save_shard("in/a.tar", {f"{i}.png": encoded(cells()[i]) for i in range(8)})
    (path := Path("in", name)).write_bytes(path.read_bytes()[:5120])
    summary = deblur_files("in", "out", "gaussian:1")
    assert (summary.done, list(summary.failed)) == (1, [str(path)])
    assert not Path("out", name).exists()


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.h5", "h5py", "hdf5"), ("a.nd2", "nd2", "microscopes"), ("a.zarr", "zarr", "zarr")],
)
def test_a_missing_extra_names_its_install_command(name, module, extra, monkeypatch):
    save_hdf5(cells())
    save_ome_zarr(cells())
    Path("in/a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(99))
    monkeypatch.setitem(sys.modules, module, None)
    summary = deblur_files("in", "out", "gaussian:1")
    assert f"[{extra}]" in (summary.failed | summary.passed_over)[f"in/{name}"]


def test_a_dask_array_is_restored_on_a_cluster_of_two_processes():
    distributed, arrays = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    volume = cells((10, 72, 64))
    lazy = deblur_array(arrays.from_array(volume, (10, 36, 32)), PSF, dims=3, iterations=10)
    assert (lazy.chunks, lazy.dtype) == (((10,), (36, 36), (32, 32)), np.float32)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, distributed.Client(cluster):
        result = lazy.compute()
    assert near_the_whole(result, volume)
    np.testing.assert_allclose(result, lazy.compute(scheduler="synchronous"), atol=0.1)
