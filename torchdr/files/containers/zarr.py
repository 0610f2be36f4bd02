"""OME-Zarr 0.4 and 0.5, and plain Zarr, through zarr. The result keeps the input's layout."""

import copy
import itertools
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from torchdr.files.containers import base
from torchdr.files.contents import is_preview
from torchdr.files.formats.extras import required
from torchdr.files.picture import MICRONS
from torchdr.files.stacks import Region, Sink, Source

_METADATA = (".zarray", ".zattrs", "zarr.json")


class Container(base.Container):
    is_shared = True

    def __init__(self, path: Path, patterns: Sequence[str] | None) -> None:
        self.zarr, self.path = required("zarr", "zarr"), path
        nodes = dict(_walked(self._opened(path, ""), ""))
        arrays = {name: a for name, a in nodes.items() if isinstance(a, self.zarr.Array)}
        self.pyramids: dict[str, tuple[str, int, list[str]]] = {}
        """For each image: its group, its place in that group's list, and its smaller levels."""
        self.sources, is_ome = [], False
        for group, node in nodes.items():
            is_label = "image-label" in _ome(node.attrs) or "labels" in group.split("/")
            for number, pyramid in enumerate(_ome(node.attrs).get("multiscales", ())):
                levels, is_ome = [_joined(group, a["path"]) for a in pyramid["datasets"]], True
                if absent := [name for name in levels if name not in arrays]:
                    raise ValueError(f"it lists the array {absent[0]}, which it does not have")
                is_wanted = base.chosen({levels[0]: arrays[levels[0]]}, patterns or ["*"], ())
                if is_wanted and (patterns or not is_label) and levels[0] not in self.pyramids:
                    self.pyramids[levels[0]] = group, number, levels[1:]
                    self.sources.append(_source(levels[0], arrays[levels[0]], pyramid))
        if not is_ome:
            self.sources = [_source(a, arrays[a], {}) for a in base.chosen(arrays, patterns, ())]
        self.made = {a.name for a in self.sources}.union(*(a[2] for a in self.pyramids.values()))
        others = [name for name in arrays if name not in self.made]
        self.dropped = list(filter(is_preview, others))
        self.copied = [a for a in others if arrays[a].ndim > 1 and a not in self.dropped]
        self.gathered = [
            arrays[level] for _, _, levels in self.pyramids.values() for level in levels
        ]

    def begin(self, result: Path) -> None:
        for folder, folders, names in os.walk(self.path, followlinks=True):
            name = Path(folder).relative_to(self.path)
            if name.as_posix() in self.dropped:
                folders.clear()
                continue
            (result / name).mkdir(exist_ok=True)
            if "/".join(name.parts) in self.made:
                folders.clear()
                names = [each for each in names if each in _METADATA]
            for each in names:
                shutil.copyfile(Path(folder, each), result / name / each)

    def sink(
        self, result: Path, source: Source, shape: tuple[int, ...], axes: str, dtype: np.dtype
    ) -> Sink:
        with (lock := FileLock(f"{result}.lock")):
            return _Locked(self._fitted(result, source.name, shape, axes, source.axes, dtype), lock)

    def finish(self, result: Path) -> None:
        has_changed = bool(self.dropped)
        for source in self.sources:
            larger = full = self._opened(result, source.name)
            has_changed |= (full.shape, full.dtype) != (source.shape, source.array.dtype)
            if source.name not in self.pyramids:
                continue
            group, number, levels = self.pyramids[source.name]
            axes, old = source.axes, list(source.shape)
            if added := [min(axes.index(a) for a in "ZYX" if a in axes)] * (full.ndim - len(old)):
                axes, old = f"{axes[: added[0]]}C{axes[added[0] :]}", _inserted(old, added, 1)
            zoom = [new / before for new, before in zip(full.shape, old, strict=True)]
            for name in levels:
                sides = _inserted(self._opened(self.path, name).shape, added, 1)
                shape = tuple(max(round(n * z), 1) for n, z in zip(sides, zoom, strict=True))
                level = self._fitted(result, name, shape, axes, source.axes, full.dtype)
                _reduce(larger, larger := level)
            if full.shape != source.shape:
                attributes = copy.deepcopy(self._opened(self.path, group).attrs.asdict())
                _describe(_ome(attributes), number, axes, zoom, added)
                self._opened(result, group, "r+").attrs.put(attributes)
        if has_changed and getattr(
            self.zarr.open(self.path, mode="r").metadata, "consolidated_metadata", None
        ):
            self.zarr.consolidate_metadata(result)

    def _opened(self, root: Path, name: str, mode: str = "r") -> Any:
        """By its own metadata, since a consolidated copy of that may be stale."""
        try:
            return self.zarr.open_array(root / name, mode=mode)
        except (ValueError, FileNotFoundError):
            return self.zarr.open_group(root / name, mode=mode, use_consolidated=False)

    def _fitted(
        self, result: Path, name: str, shape: tuple[int, ...], axes: str, old_axes: str, dtype: Any
    ) -> Any:
        """The result's array, made anew if it needs another shape or type."""
        old = self._opened(result, name, "r+")
        if (old.shape, old.dtype.newbyteorder("=")) == (shape, dtype.newbyteorder("=")):
            return old
        added, version = [axes.find("C")] * (len(axes) - len(old_axes)), old.metadata.zarr_format
        names = getattr(old.metadata, "dimension_names", None)
        return self.zarr.create_array(
            result / name,
            shape=shape,
            dtype=dtype,
            chunks=_inserted(old.chunks, added, 1),
            compressors=old.compressors,
            zarr_format=version,
            attributes=old.attrs.asdict(),
            chunk_key_encoding={"name": "v2" if version == 2 else "default", "separator": "/"},
            dimension_names=names and _inserted(names, added, "c"),
            overwrite=True,
        )


class _Locked:
    """Two tiles may share a chunk, which is read, changed and written whole."""

    def __init__(self, array: Any, lock: Any) -> None:
        self.array, self.lock = array, lock

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        with self.lock:
            self.array[region] = values


def _walked(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    yield name, node
    for key, child in sorted(dict(node.members()).items()) if hasattr(node, "members") else ():
        yield from _walked(child, _joined(name, key))


def _joined(group: str, name: str) -> str:
    return f"{group}/{name}".strip("/")


def _inserted(values: Sequence[Any], places: list[int], value: Any) -> Any:
    return (*values[: places[0]], value, *values[places[0] :]) if places else tuple(values)


def _ome(attributes: Any) -> Any:
    """Version 0.5 has its metadata one level down."""
    return attributes.get("ome", attributes)


def _source(name: str, array: Any, pyramid: dict[str, Any]) -> Source:
    labels = getattr(array.metadata, "dimension_names", None) or array.attrs.get(
        "_ARRAY_DIMENSIONS"
    )
    listed = pyramid.get("axes") or labels or ("tczyx" if pyramid else ())
    listed = [each if isinstance(each, dict) else {"name": each} for each in listed]
    letters = (
        {"time": "T", "channel": "C"}.get(a.get("type", ""), str(a["name"]).upper()) for a in listed
    )
    axes = "".join(each if each in tuple("TCZYX") else "Q" for each in letters)
    if len(axes) != array.ndim or not axes.count("Y") == axes.count("X") == 1:
        return Source(array, base.unnamed_axes(array.shape), name)
    steps = [
        a
        for own in (pyramid, *pyramid.get("datasets", ())[:1])
        for a in own.get("coordinateTransformations", ())
    ]
    if not (scales := [each["scale"] for each in steps if "scale" in each]):
        return Source(array, axes, name)
    space = [axes.index(letter) for letter in "ZYX" if letter in axes]
    units = [MICRONS.get(listed[i].get("unit", "")) for i in space]
    sizes = np.prod(scales, 0)[space] * (units if all(units) else 1)
    spacing = tuple(map(float, sizes)) if (sizes > 0).all() else None
    return Source(array, axes, name, spacing, "µm" if all(units) else None)


def _describe(ome: Any, number: int, axes: str, zoom: list[float], added: list[int]) -> None:
    """Bring the metadata in line with a result of another shape."""
    pyramid = ome["multiscales"][number]
    if "C" in axes and zoom[axes.index("C")] != 1:
        ome.pop("omero", None)  # It describes each of the old channels.
    if "axes" in pyramid:
        pyramid["axes"] = list(_inserted(pyramid["axes"], added, {"name": "c", "type": "channel"}))
    for own in (pyramid, *pyramid["datasets"]):
        for step in own.get("coordinateTransformations", ()):
            values = _inserted(step[step["type"]], added, float(step["type"] == "scale"))
            is_zoomed = step["type"] == "scale" and own is not pyramid
            triples = zip(values, zoom, axes, strict=True)
            step[step["type"]] = [a / z if is_zoomed and c in "ZYX" else a for a, z, c in triples]


def _reduce(larger: Any, level: Any) -> None:
    """Fill a level of a pyramid with the means of the one above it, chunk by chunk."""
    block = level.shards or level.chunks
    for first in itertools.product(*map(range, [0] * level.ndim, level.shape, block)):
        region = tuple(
            slice(a, min(a + n, side)) for a, n, side in zip(first, block, level.shape, strict=True)
        )
        edges = [
            np.minimum(np.arange(own.start, own.stop + 1) * _factor(big, small), big).astype(int)
            for own, big, small in zip(region, larger.shape, level.shape, strict=True)
        ]
        values = larger[tuple(slice(each[0], each[-1]) for each in edges)].astype(float)
        for axis, each in enumerate(edges):
            counts = np.diff(each).reshape(-1, *[1] * (level.ndim - 1 - axis))
            values = np.add.reduceat(values, each[:-1] - each[0], axis) / counts
        level[region] = values if level.dtype.kind == "f" else np.rint(values)


def _factor(big: int, small: int) -> float:
    """A whole number, if rounding the side explains the rest."""
    whole = max(round(big / small), 1)
    return whole if abs(big / whole - small) < 1 else big / small
