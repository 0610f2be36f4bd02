"""OME-Zarr and plain Zarr, through zarr. The result keeps the input's layout."""

import copy
import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from torchdr.files.containers import base, pyramids
from torchdr.files.containers.pyramids import Pyramid, inserted
from torchdr.files.contents import is_preview
from torchdr.files.formats import ome
from torchdr.files.formats.extras import required
from torchdr.files.stacks import Sink, Source
from torchdr.imaging.optics import Optics
from torchdr.imaging.tiles import Region

_METADATA = (".zarray", ".zattrs", "zarr.json")
# Where bioformats2raw describes the images of a store, whose groups are numbered.
_OME_XML = "OME/METADATA.ome.xml"


class Container(base.Container):
    is_shared = True

    def __init__(self, path: Path, patterns: Sequence[str] | None) -> None:
        self.zarr, self.path = required("zarr", "zarr"), path
        nodes = dict(_walked(self._opened(path, ""), ""))
        arrays = {name: a for name, a in nodes.items() if isinstance(a, self.zarr.Array)}
        self.groups = [name for name in nodes if name not in arrays]
        self.pyramids: dict[str, list[Pyramid]] = defaultdict(list)
        """By the name of their full-size array."""
        labels = set()
        for group in self.groups:
            for pyramid in pyramids.pyramids_in(group, attributes := nodes[group].attrs):
                if absent := [name for name in pyramid.levels if name not in arrays]:
                    raise ValueError(f"it lists the array {absent[0]}, which it does not have")
                self.pyramids[pyramid.levels[0]].append(pyramid)
                if "image-label" in pyramids.metadata(attributes) or "labels" in group.split("/"):
                    labels.add(pyramid.levels[0])
        if self.pyramids:
            names = [name for name in self.pyramids if patterns or name not in labels]
            found = [self._source(name, arrays[name]) for name in names]
            self.sources = base.chosen(found, (), patterns or ["*"])
        else:
            self.sources = base.chosen(
                [self._source(*each) for each in arrays.items()], (), patterns
            )
        levels = [
            level
            for source in self.sources
            for pyramid in self.pyramids[source.name]
            for level in pyramid.levels[1:]
        ]
        self.made = {*(source.name for source in self.sources), *levels}
        others = [name for name in arrays if name not in self.made]
        self.dropped = list(filter(is_preview, others))
        self.copied = [a for a in others if arrays[a].ndim > 1 and a not in self.dropped]
        self.gathered = [arrays[level] for level in levels]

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
        added = axes.index("C") if len(axes) > len(source.axes) else None
        with (lock := FileLock(f"{result}.lock")):
            return _Locked(self._fitted(result, source.name, shape, added, dtype), lock)

    def finish(self, result: Path) -> None:
        changed = {}
        for source in self.sources:
            full = self._opened(result, source.name)
            if (full.shape, full.dtype) != (source.shape, source.array.dtype):
                changed[source] = full
            for pyramid in self.pyramids[source.name]:
                self._renew(result, source, pyramid, full)
        if changed and (xml := result / _OME_XML).exists():
            sizes = {
                number: dict(zip(source.axes, full.shape, strict=False))
                for source, full in changed.items()
                if (number := _series_of(source.name)) is not None
            }
            is_float = any(each.dtype == np.float32 for each in changed.values())
            text = (self.path / _OME_XML).read_text("utf-8")
            xml.write_text(ome.resized(ome.as_floats(text) if is_float else text, sizes), "utf-8")
        for group in reversed(self.groups) if changed or self.dropped else ():
            if self.zarr.open_group(self.path / group, mode="r").metadata.consolidated_metadata:
                self.zarr.consolidate_metadata(result / group)

    def _renew(self, result: Path, source: Source, pyramid: Pyramid, full: Any) -> None:
        axes, added = source.axes, None
        if full.ndim > len(axes):
            added = min(axes.index(letter) for letter in "ZYX" if letter in axes)
            axes = "".join(inserted(axes, added, "C"))
        zoom = list(np.divide(full.shape, inserted(source.shape, added, 1)))
        larger, nodata = full, source.like.nodata if source.like else None
        for number, name in enumerate(pyramid.levels[1:], 1):
            sides = inserted(self._opened(self.path, name).shape, added, 1)
            shape = tuple(max(round(n * by), 1) for n, by in zip(sides, zoom, strict=True))
            level, stated = self._fitted(result, name, shape, added, full.dtype), None
            if factors := pyramid.factors(number):
                stated = inserted(factors, added, 1)
            pyramids.reduce(larger, level, stated, nodata)
            larger = level
        if full.shape != source.shape:
            # From the input's entry, so that a second try does not scale twice.
            group = self._opened(result, pyramid.group, "r+")
            attributes = copy.deepcopy(group.attrs.asdict())
            own = pyramids.metadata(attributes)
            own["multiscales"][pyramid.number] = copy.deepcopy(pyramid.entry)
            pyramids.describe(own, pyramid.number, axes, zoom, added)
            group.attrs.put(attributes)

    def _source(self, name: str, array: Any) -> Source:
        labels = getattr(array.metadata, "dimension_names", None)
        nodata = None
        if "_ARRAY_DIMENSIONS" in array.attrs:  # Xarray's, for which the fill value is no data.
            labels, nodata = array.attrs["_ARRAY_DIMENSIONS"], array.metadata.fill_value
        pyramid = next(iter(self.pyramids.get(name, ())), None)
        if pyramid:
            labels = [
                a["type"] if a.get("type") in ("time", "channel") else a["name"]
                for a in pyramid.axes
            ]
        axes = base.axes_named(labels or (), array.shape)
        spacing, unit = pyramid.spacing(axes) if pyramid else (None, None)
        xml, number = self.path / _OME_XML, _series_of(name)
        optics: tuple[Optics, ...] = ()
        if pyramid and number is not None and xml.is_file():
            optics = ome.optics(xml.read_text("utf-8"), number)
        return Source(array, axes, name, spacing, unit, base.meaning(array, nodata), optics)

    def _opened(self, root: Path, name: str, mode: str = "r") -> Any:
        """By its own metadata, since a consolidated copy of that may be stale."""
        try:
            return self.zarr.open_array(root / name, mode=mode)
        except (ValueError, FileNotFoundError):
            return self.zarr.open_group(root / name, mode=mode, use_consolidated=False)

    def _fitted(
        self, result: Path, name: str, shape: tuple[int, ...], added: int | None, dtype: Any
    ) -> Any:
        """The result's array, made anew if it needs another shape or type."""
        old = self._opened(result, name, "r+")
        is_same_type = old.dtype.newbyteorder("=") == dtype.newbyteorder("=")
        if old.shape == shape and is_same_type:
            return old
        attributes, stored = old.attrs.asdict(), old.metadata
        if "_ARRAY_DIMENSIONS" in attributes:
            attributes["_ARRAY_DIMENSIONS"] = inserted(attributes["_ARRAY_DIMENSIONS"], added, "c")
        if not is_same_type and isinstance(attributes.get("_FillValue"), int):
            attributes["_FillValue"] = base.encoded_fill(attributes["_FillValue"])
        layout: dict[str, Any]
        if stored.zarr_format == 2:
            keys = {"name": "v2", "separator": stored.dimension_separator}
            layout = {"order": old.order, "chunk_key_encoding": keys}
        else:
            names = stored.dimension_names and inserted(stored.dimension_names, added, "c")
            layout = {"dimension_names": names, "chunk_key_encoding": stored.chunk_key_encoding}
        return self.zarr.create_array(
            result / name,
            shape=shape,
            dtype=dtype,
            chunks=inserted(old.chunks, added, 1),
            shards=old.shards and inserted(old.shards, added, 1),
            # A filter may be bound to the type, or to the number of dimensions.
            filters=old.filters if is_same_type and added is None else None,
            compressors=old.compressors,
            fill_value=stored.fill_value,
            zarr_format=stored.zarr_format,
            attributes=attributes,
            overwrite=True,
            **layout,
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
        yield from _walked(child, f"{name}/{key}".strip("/"))


def _series_of(array: str) -> int | None:
    group = array.rpartition("/")[0]
    return int(group) if group.isdecimal() else None
