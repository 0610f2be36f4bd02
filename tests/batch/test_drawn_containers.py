"""Containers drawn at random, by their own libraries, come back equal from the identity."""

import os
import warnings

import numpy as np
import pytest

from tests.small_files import encoded, members_of, save_shard
from torchdr.batch import process_files

zarr, h5py = pytest.importorskip("zarr"), pytest.importorskip("h5py")

SEEDS = range(int(os.environ.get("TEST_SEEDS", 10)))
TYPES = ["u1", "u2", "i2", ">u2", "f4", "i4"]

both_types = pytest.mark.parametrize("dtype", [None, "float32"])


def pick(rng, options):
    return options[rng.integers(len(options))]


def drawn_image(rng, dims=None):
    leading = rng.integers(1, 4, rng.integers(3) if dims is None else dims - 2)
    shape = (*leading, *2 * rng.integers(4, 12, 2))
    return rng.integers(0, 250, shape).astype(pick(rng, TYPES))


def drawn_attributes(rng):
    every = {"text": "µm <&>", "count": 3, "list": [1.5, 2.5], "empty": ""}
    return {key: value for key, value in every.items() if rng.random() < 0.5}


def run(name, dtype, rng):
    tiles = pick(rng, [{}, {"tile": 9, "overlap": 2}])
    summary = process_files(name, "out", lambda x: x, dtype=dtype, version=1, **tiles)
    assert (summary.done, summary.failed) == (1, {})


def assert_equal_arrays(old, new, is_image, dtype, layout):
    assert new.dtype == (np.float32 if is_image and dtype else old.dtype) or old.dtype == "f4"
    np.testing.assert_allclose(new[...], old[...], atol=1e-4 if is_image and dtype else 0)
    assert [getattr(new, key) for key in layout] == [getattr(old, key) for key in layout]


@both_types
@pytest.mark.parametrize("seed", SEEDS)
def test_hdf5(seed, dtype):
    rng, images = np.random.default_rng(seed), set()
    with h5py.File("a.h5", "w", track_order=bool(seed % 2)) as file:
        for name in ["", "Position1", "labels/deep"][: rng.integers(1, 4)]:
            group, image = file.require_group(f"/{name}"), drawn_image(rng)
            layout = pick(rng, [{}, {"compression": "gzip", "shuffle": True}, {"fletcher32": True}])
            layout |= pick(rng, [{}, {"maxshape": (None, *image.shape[1:])}])
            raw = group.create_dataset("raw", data=image, fillvalue=7, **layout)
            group["classes"], group["table"] = image // 100, rng.random((12, 45))
            group["x"] = np.arange(image.shape[-1])
            group["x"].make_scale("x")
            raw.dims[image.ndim - 1].attach_scale(group["x"])
            group["z_hard"], group["soft"] = raw, h5py.SoftLink(raw.name)
            group["far"] = h5py.ExternalLink("other.h5", "data")
            for node in (group, raw, group["table"]):
                node.attrs.update(drawn_attributes(rng))
            images.add(raw.name)
    run("a.h5", dtype, rng)

    def compare(old, new):
        own = [key for key in old.attrs if not key.endswith("_LIST")]
        np.testing.assert_equal({a: new.attrs[a] for a in own}, {a: old.attrs[a] for a in own})
        assert new.attrs.keys() == old.attrs.keys()
        if isinstance(old, h5py.Dataset):
            layout = ("chunks", "maxshape", "compression", "shuffle", "fletcher32", "fillvalue")
            assert_equal_arrays(old, new, old.name in images, dtype, layout)
            assert [each.keys() for each in new.dims] == [each.keys() for each in old.dims]
            return
        assert list(new) == list(old)
        for name in old:
            if not isinstance(link := old.get(name, getlink=True), h5py.HardLink):
                assert repr(new.get(name, getlink=True)) == repr(link)
            elif name == "z_hard":
                assert new[name] == new["raw"]
            else:
                compare(old[name], new[name])

    with h5py.File("a.h5") as old, h5py.File("out/a.h5") as new:
        compare(old, new)


@both_types
@pytest.mark.parametrize("seed", SEEDS)
def test_zarr(seed, dtype):
    rng, version, images = np.random.default_rng(seed), 2 + seed % 2, set()
    root, is_ome = zarr.open_group("a.zarr", mode="w", zarr_format=version), seed % 3
    for name in ["0", "1"][: rng.integers(1, 3)]:
        group, image = root.create_group(name, attributes=drawn_attributes(rng)), drawn_image(rng)
        image, axes = image.astype(image.dtype.newbyteorder("=")), "czyx"[-image.ndim :]
        layout = {"chunks": (4,) * image.ndim, "fill_value": 7, "attributes": drawn_attributes(rng)}
        if version == 3:
            layout |= {
                "dimension_names": tuple(axes),
                "shards": pick(rng, [None, (8,) * image.ndim]),
            }
        else:
            layout["chunk_key_encoding"] = {"name": "v2", "separator": pick(rng, "./")}
        group.create_array("classes", data=image // 100)
        if not is_ome:
            images.add(group.create_array("raw", data=image, **layout).name)
            continue
        datasets = []
        for k, level in enumerate([image.repeat(2, -1).repeat(2, -2), image]):
            images.add(group.create_array(f"s{k}", data=level, **layout).name)
            scale = [1] * (image.ndim - 2) + [2**k] * 2
            steps = [{"type": "scale", "scale": scale}]
            datasets.append({"path": f"s{k}", "coordinateTransformations": steps})
        ome = {"multiscales": [{"axes": [{"name": a} for a in axes], "datasets": datasets}]}
        group.attrs.update({"ome": ome} if version == 3 else ome)
    with warnings.catch_warnings(action="ignore"):
        if rng.random() < 0.5:
            zarr.consolidate_metadata("a.zarr")
        run("a.zarr", dtype, rng)

    old, new = (dict(zarr.open(a, mode="r").members(None)) for a in ("a.zarr", "out/a.zarr"))
    assert new.keys() == old.keys()
    for name, node in old.items():
        assert new[name].attrs.asdict() == node.attrs.asdict()
        if isinstance(node, zarr.Array):
            layout = ("chunks", "shards", "fill_value", "compressors")
            assert_equal_arrays(node, new[name], node.name in images, dtype, layout)
            for key in ("dimension_names", "dimension_separator"):
                assert getattr(new[name].metadata, key, 0) == getattr(node.metadata, key, 0)


@both_types
@pytest.mark.parametrize("seed", SEEDS[:3])
def test_shard(seed, dtype):
    rng, members = np.random.default_rng(seed), {}
    for key in range(rng.integers(1, 5)):
        members[f"d/{key}.npy"] = encoded(drawn_image(rng, 2).astype("f4"), "npy")
        members[f"d/{key}.depth.png"] = encoded(drawn_image(rng, 2).astype("u2"))
        members[f"d/{key}.json"] = rng.bytes(20)
    save_shard(name := pick(rng, ["a.tar", "a.tgz"]), members)
    run(name, dtype, rng)
    assert list(members_of(f"out/{name}").items()) == list(members.items())
