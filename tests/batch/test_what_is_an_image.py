"""Only what a container declares is changed, and what it says of its arrays is obeyed."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits
from PIL import Image

from tests.small_files import encoded, levels, members_of, negative, save_shard
from torchdr.batch import deblur_files, process_files

zarr, h5py = pytest.importorskip("zarr"), pytest.importorskip("h5py")


def said(summary):
    return " ".join((*summary.failed.values(), *summary.notes.values()))


def save_hdf5(arrays):
    """Each has its attributes."""
    with h5py.File("a.h5", "w") as file:
        for name, attributes in arrays.items():
            file[name] = levels()
            file[name].attrs.update(attributes)


def read_hdf5(name):
    with h5py.File("out/a.h5") as file:
        return file[name][...]


FIJI = {"element_size_um": [0.2, 0.2]}


@pytest.mark.parametrize(
    ("arrays", "images"),
    [
        ({"Position1/raw": {}, "Position1/boxes": {}}, ["Position1/raw"]),
        ({"image_0": {}, "image_mask": {}, "depth_image": {}}, ["image_0"]),
        ({"raw": FIJI, "label": FIJI}, ["raw"]),
        ({"ch0": FIJI, "ch1": FIJI, "flat": {}}, ["ch0", "ch1"]),
        ({"counts": {"signal": 1}, "flat": {}}, ["counts"]),
        ({"radiance": {"coordinates": "lat lon"}, "lat": {}, "lon": {}}, ["radiance"]),
        ({"anything": {}}, ["anything"]),
    ],
)
def test_declared_images_change_and_all_else_is_copied_and_named(arrays, images):
    save_hdf5(arrays)
    told = said(process_files("a.h5", "out", negative))
    assert [name for name in arrays if (read_hdf5(name) != levels()).any()] == images
    assert all(name in told for name in arrays.keys() - images)


@pytest.mark.parametrize("names", [["X", "Y"], ["images/camera", "images/states"]])
def test_undeclared_arrays_are_listed_and_asked_for(names):
    save_hdf5(dict.fromkeys(names, ()))
    assert f"{', '.join(names)}; name them with --arrays" in said(
        process_files("a.h5", "out", negative)
    )
    assert not Path("out/a.h5").exists()
    assert process_files("a.h5", "out", negative, arrays=names[0]).done


def test_fits_extensions_are_declared_or_asked_for():
    chips = [fits.ImageHDU(levels(), name=name) for name in ("LEFT", "RIGHT", "BADPIX")]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a.fits")
    assert "LEFT, RIGHT, BADPIX" in said(process_files("a.fits", "out", negative))
    assert "BADPIX" in said(process_files("a.fits", "out", negative, arrays=["LEFT", "RIGHT"]))
    changed = [(fits.getdata("out/a.fits", k) != levels()).any() for k in (1, 2, 3)]
    assert changed == [True, True, False]


def test_compressed_fits_is_not_quantised_as_floats():
    image = np.random.default_rng(0).integers(0, 60_000, (24, 24), "u2")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(image)]).writeto("a.fits")
    process_files("a.fits", "out", lambda x: x, dtype="float32")
    np.testing.assert_allclose(fits.getdata("out/a.fits"), image, atol=0.01)


def test_a_flat_field_beside_linked_frames_and_bigdataviewer_are_refused():
    save_hdf5({"flatfield": {}})
    with h5py.File("a.h5", "a") as file:
        file["data_1"] = h5py.ExternalLink("frames.h5", "data")
    assert "--arrays" in said(process_files("a.h5", "out", negative))
    save_hdf5({"s00/resolutions": {}, "t00000/s00/0/cells": {}})
    assert "BigDataViewer" in said(process_files("a.h5", "out", negative))


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_a_fill_value_is_not_data(name, dtype):
    image = np.full((24, 24), 1000, "i2")
    image[8:11] = -9999
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("raw", data=image).attrs["_FillValue"] = np.int16(-9999)
    xarray = {"_ARRAY_DIMENSIONS": ["y", "x"]}
    zarr.create_array("a.zarr", data=image, fill_value=-9999, zarr_format=2, attributes=xarray)
    assert deblur_files(name, "out", "gaussian:1.5", dtype=dtype).done
    result = read_hdf5("raw") if name == "a.h5" else zarr.open_array("out/a.zarr")[...]
    np.testing.assert_allclose(result, image, atol=1)


@pytest.mark.parametrize("how", ["scales", "axistags"])
def test_stated_axes_say_where_the_rows_are(how):
    with h5py.File("a.h5", "w") as file:
        cube = file.create_dataset("cube", data=np.ones((12, 14, 6), "f4"))
        if how == "axistags":
            cube.attrs["axistags"] = '{"axes": [{"key": "y"}, {"key": "x"}, {"key": "c"}]}'
        for k, name in enumerate(("y", "x", "wavelength") if how == "scales" else ()):
            file[name] = np.arange(cube.shape[k])
            file[name].make_scale(name)
            cube.dims[k].attach_scale(file[name])
    sides = []
    process_files("a.h5", "out", lambda x: sides.append(x.shape[2:]) or x, version=1)
    assert set(sides) == {(12, 14)}


def test_a_filter_from_a_plugin_is_read_and_kept():
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("raw", data=levels(), **plugin.Zstd())
    process_files("a.h5", "out", negative)
    assert np.array_equal(read_hdf5("raw"), 255 - levels())


def save_pyramids(stack, *factors, **more):
    root, axes = zarr.open_group("a.zarr", mode="w", zarr_format=2), list("zyx")

    def level(name, steps):
        values = stack[tuple(slice(None, None, each) for each in steps)]
        root.create_array(name, data=np.ascontiguousarray(values))
        return {"path": name, "coordinateTransformations": [{"type": "scale", "scale": steps}]}

    full = level("0", [1, 1, 1])
    root.attrs["multiscales"] = [
        {"axes": axes, "datasets": [full, level(str(k), steps)], **more}
        for k, steps in enumerate(factors, 1)
    ]
    return root


def test_every_pyramid_is_reduced_by_its_stated_scale():
    save_pyramids(
        np.arange(10.0, dtype="f4")[:, None, None] * np.ones((16, 16), "f4"), [4] * 3, [1, 2, 2]
    )
    process_files("a.zarr", "out", lambda x: 2 * x)
    result = zarr.open_group("out/a.zarr")
    assert result["1"][:, 0, 0].tolist() == [3, 11, 17]
    assert result["2"][:, 0, 0].tolist() == list(range(0, 20, 2))


def test_an_identity_transform_and_the_ome_xml_follow_a_result_of_another_shape():
    identity = {"coordinateTransformations": [{"type": "identity"}]}
    Path("in.zarr/OME").mkdir(parents=True)
    save_pyramids(np.ones((2, 16, 16), "u2"), [1, 2, 2], **identity)
    Path("a.zarr").rename("in.zarr/0")
    zarr.open_group("in.zarr", zarr_format=2).require_group("OME")
    xml = '<OME><Image><Pixels SizeX="16" SizeY="16" Type="uint16"/></Image></OME>'
    Path("in.zarr/OME/METADATA.ome.xml").write_text(xml)
    assert process_files("in.zarr", "out", torch.nn.Upsample(scale_factor=2), dtype="float32").done
    assert (
        'SizeX="32" SizeY="32" Type="float"' in Path("out/in.zarr/OME/METADATA.ome.xml").read_text()
    )


def test_in_a_shard_the_picture_has_a_plain_extension():
    picture = encoded(levels())
    members = {"7.png": picture, "7.depth.png": picture, "7.npy": encoded(levels(), "npy")}
    save_shard("a.tar", members | {"7.ppm": b"P5"})
    assert "*.depth.png, *.npy, *.ppm" in said(process_files("a.tar", "out", negative))
    assert [name for name in members if members_of("out/a.tar")[name] != members[name]] == ["7.png"]
    process_files("a.tar", "out", negative, arrays="depth.png")
    assert members_of("out/a.tar")["7.png"] == picture != members_of("out/a.tar")["7.depth.png"]
    save_shard("b.tar", {"7.png": picture, "7.jpg": encoded(levels(), "jpeg")})
    assert "*.jpg, *.png; name them" in said(process_files("b.tar", "out", negative))


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_shards_picture_keeps_its_stored_rows_and_its_orientation(orientation):
    (tags := Image.Exif())[274] = orientation
    save_shard("a.tar", {"7.png": encoded(levels()[:16], exif=tags)})
    process_files("a.tar", "out", negative)
    result = Image.open(io.BytesIO(members_of("out/a.tar")["7.png"]))
    assert np.array_equal(result, 255 - levels()[:16])
    assert result.getexif()[274] == orientation


def test_joined_shards_lose_no_member():
    for name in "12":
        save_shard(f"{name}.tar", {f"{name}.png": encoded(levels())})
    Path("a.tar").write_bytes(Path("1.tar").read_bytes() + Path("2.tar").read_bytes())
    process_files("a.tar", "out", negative)
    with tarfile.open("out/a.tar") as result:
        assert result.getnames() == ["1.png", "2.png"]


def test_ome_zarr_0_6_states_its_units_and_geozarr_is_plain():
    root = zarr.open_group("a.zarr", mode="w")
    root.create_array("s0", data=np.stack([levels()] * 3))
    axes = [{"name": name, "unit": "nanometer"} for name in "zyx"]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [400, 99, 99]}]}
    root.attrs["ome"] = {
        "multiscales": [{"coordinateSystems": [{"axes": axes}], "datasets": [level]}]
    }
    report = deblur_files("a.zarr", "out", "gaussian:1:1", iterations=1).report
    assert json.loads(report.read_text())["spacing"] == pytest.approx([0.4, 0.099, 0.099])
    root.attrs.put({"multiscales": {"layout": [{"asset": "s0"}]}})
    assert process_files("a.zarr", "plain", negative).done
