"""Whatever tifffile writes comes back the same through our pictures, or is refused by name."""

import numpy as np
import pytest
import tifffile

from tests.files.test_images import noise, through_tensors
from torchdr.files.images import read_header, read_image
from torchdr.files.scratch import Scratch
from torchdr.files.stacks import volumes_in

LUT = np.outer([1, 0, 1], np.arange(256))
IMAGEJ = {
    "axes": "TZCYX",
    "spacing": 0.6,
    "unit": "um",
    "Info": "objective = 63× oil",
    "Labels": [f"plane {i}" for i in range(24)],
    "LUTs": [LUT.astype("u1")] * 2,
    "Ranges": (0.0, 900.0, 5.0, 700.0),
}
OME = {"axes": "TCZYX", "PhysicalSizeZ": 600, "PhysicalSizeZUnit": "nm", "Name": "µ"}
OME |= {"PhysicalSizeY": 0.2, "PhysicalSizeX": 0.1}
STACK, GREY, RGB = (6, 20, 24), {"photometric": "minisblack"}, {"photometric": "rgb"}
PLANAR, TRUNCATED = RGB | {"planarconfig": "separate"}, {"truncate": True}
HYPERSTACK = ((2, 6, 2, 20, 24), {"metadata": IMAGEJ, "resolution": (10, 5)})
LEVELS = [((6, 32, 48), {"subifds": 1}), ((6, 16, 24), {"subfiletype": 1})]

# The writer's options, then the shape and options of each array.
LAYOUTS = {
    "plain": ({}, (STACK, {"metadata": None})),
    "shaped": ({}, ((2, 5, 20, 24), {"metadata": {"axes": "CZYX", "stain": "DAPI"}})),
    "described": ({}, (STACK, {"description": "day 3", "datetime": True, "software": "scope"})),
    "own tags": ({}, (STACK, {"extratags": [(65001, "I", 2, (7, 8), True)]})),
    "centimetres": ({}, (STACK, {"resolution": (1e4, 3e4), "resolutionunit": "centimeter"})),
    "big": ({"bigtiff": True}, (STACK, {})),
    "tiled": ({}, ((6, 40, 40), {"tile": (16, 32), "compression": "zstd"})),
    "planar": ({}, ((3, 20, 24), PLANAR)),
    "planar stack": ({}, ((5, 3, 20, 24), PLANAR)),
    "planar bands": ({}, (STACK, GREY | {"planarconfig": "separate"})),
    "truncated": ({}, (STACK, TRUNCATED)),
    "truncated planar": ({}, ((5, 3, 20, 24), PLANAR | TRUNCATED)),
    "truncated, then more": ({}, (STACK, TRUNCATED), ((5, 9, 8), TRUNCATED), ((9, 8), {})),
    "series": ({}, (STACK, {}), ((9, 8, 3), RGB), ((2, 5, 9, 8), {})),
    "slice by slice": ({}, *[((20, 24), {})] * 5),
    "thumbnail first": ({}, ((5, 6), {"subfiletype": 1}), (STACK, {})),
    "pyramid": ({}, *LEVELS),
    "pyramid in pages": ({}, ((6, 32, 48), {}), LEVELS[1]),
    "palette stack": ({}, (STACK, {"colormap": LUT.astype("u2") * 257})),
    "imagej": ({"imagej": True}, HYPERSTACK),
    "imagej, big-endian": ({"imagej": True, "byteorder": ">"}, HYPERSTACK),
    "imagej, truncated": ({"imagej": True}, (HYPERSTACK[0], HYPERSTACK[1] | TRUNCATED)),
    "imagej with a LUT": ({"imagej": True}, (STACK, {"colormap": LUT.astype("u2") * 257})),
    "imagej rgb": ({"imagej": True}, ((5, 20, 24, 3), {"metadata": {"axes": "ZYXS"}})),
    "ome": ({"ome": True}, ((2, 2, 6, 20, 24), {"metadata": OME})),
    "ome series": ({"ome": True, "bigtiff": True}, (STACK, {}), ((5, 3, 9, 8), PLANAR)),
    "ome pyramid": ({"ome": True}, *LEVELS),
}


def written(path, name):
    opening, *arrays = LAYOUTS[name]
    with tifffile.TiffWriter(path, **opening) as writer:
        for shape, options in arrays:
            dtype = np.uint8 if "colormap" in options or name == "imagej rgb" else np.uint16
            metadata = options.get("metadata", {})
            writer.write(
                noise(dtype, *shape), **options | {"metadata": metadata and dict(metadata)}
            )
    return path


def contents(path):
    with tifffile.TiffFile(path) as file:
        series = [
            (s.kind, s.axes, s.dtype, s.is_truncated, s.asarray(), [v.shape for v in s.levels])
            for s in file.series
        ]
        storage = {259, 273, 278, 279, 317, 324, 325, 330}  # Compression, and offsets.
        tags = [
            [(tag.code, tag.value) for tag in s.keyframe.tags if tag.code not in storage]
            for s in file.series
        ]
        metadata = (file.imagej_metadata, file.ome_metadata, file.shaped_metadata)
        return series, tags, metadata, file.is_bigtiff, file.byteorder


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_comes_back_the_same(tmp_path, name):
    source = written(tmp_path / "a.tif", name)
    assert len(read_header(source).shapes) == len(read_image(source))
    found, expected = contents(through_tensors(source, tmp_path / "b.tif")), contents(source)
    if name == "thumbnail first":  # It is made anew from the first page.
        thumbnail, stack = (series[4] for series in expected[0])
        thumbnail[...] = np.rint(stack[0].reshape(5, 4, 6, 4).mean((1, 3)))
        np.testing.assert_allclose(found[0][0][4], thumbnail, atol=1)
        thumbnail[...] = found[0][0][4]
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", ["pyramid", "pyramid in pages", "ome pyramid"])
def test_the_levels_of_a_pyramid_follow_the_result(tmp_path, name):
    with tifffile.TiffFile(
        through_tensors(written(tmp_path / "a.tif", name), tmp_path / "b.tif")
    ) as file:
        full, half = (level.asarray() for level in file.series[0].levels)
    np.testing.assert_allclose(half, full.reshape(6, 16, 2, 24, 2).mean((2, 4)), atol=0.51)


@pytest.mark.parametrize(
    "name", ["plain", "shaped", "truncated", "imagej", "imagej, truncated", "ome"]
)
def test_a_stack_that_was_cut_short_is_refused(tmp_path, name):
    path = written(tmp_path / "a.tif", name)
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(ValueError, match=r"cannot read .*a\.tif"):
        read_image(path)


def test_a_tiled_volume_is_refused_by_name(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise("u2", 16, 16, 16), tile=(16,) * 3, volumetric=True)
    with pytest.raises(ValueError, match="tiled volume"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("name", "order", "channels", "spacing"),
    [
        ("imagej", (0, 2, 1, 3, 4), 2, (0.6, 0.2, 0.1)),
        ("imagej, truncated", (0, 2, 1, 3, 4), 2, (0.6, 0.2, 0.1)),
        ("ome", (0, 1, 2, 3, 4), 2, (0.6, 0.2, 0.1)),
        ("imagej rgb", (3, 0, 1, 2), 3, None),
        ("planar stack", (1, 0, 2, 3), 3, None),
        ("plain", (0, 1, 2), 1, None),
    ],
)
def test_volumes_are_found_from_the_metadata(tmp_path, name, order, channels, spacing):
    path = written(tmp_path / "a.tif", name)
    (source,), expected = (
        volumes_in(read_image(path), None, Scratch()),
        tifffile.imread(path).transpose(order),
    )
    parts = sorted(source.parts(3, ""), key=lambda each: [each.region[i].start for i in order])
    volumes = [source.as_channels(source.read(each.region), 3)[0] for each in parts]
    np.testing.assert_equal(volumes, expected.reshape(-1, *expected.shape[-3:]))
    assert [each.channel for each in parts] == list(range(channels)) * (len(parts) // channels)
    assert source.spacing == (spacing and pytest.approx(spacing))


def test_a_stack_written_slice_by_slice_is_one_volume(tmp_path):
    (source,) = volumes_in(
        read_image(written(tmp_path / "a.tif", "slice by slice")), None, Scratch()
    )
    assert (source.shape, source.axes) == ((5, 20, 24), "ZYX")
