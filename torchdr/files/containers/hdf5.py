"""HDF5, through h5py: which datasets are images, and what the file says of them."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.containers import base
from torchdr.files.containers.hdf5_writer import Writer
from torchdr.files.contents import is_preview
from torchdr.files.formats.extras import required
from torchdr.files.stacks import Sink, Source

# The attributes by which Fiji, ilastik, NeXus and HDF5's own convention mark an image.
_SPACING = "element_size_um"
_MARKS = (_SPACING, "axistags", "signal", "IMAGE_VERSION")


class Container(base.Container):
    def __init__(self, path: Path, patterns: Sequence[str] | None) -> None:
        self.h5py = required("h5py", "hdf5")
        required("hdf5plugin", "hdf5")  # It registers the filters that detectors use.
        self.writer: Writer | None = None
        self.file = self.h5py.File(path)
        try:
            self._look_into(path, patterns)
        except BaseException:
            self.file.close()
            raise

    def _look_into(self, path: Path, patterns: Sequence[str] | None) -> None:
        if "s00/resolutions" in self.file:
            raise ValueError(
                "it is a BigDataViewer file, whose levels and XML would go stale; "
                "convert it to OME-Zarr"
            )
        found: dict[Any, Any] = {"/": self.file}
        self.file.visititems(found.__setitem__)
        self.arrays = arrays = {
            os.fsdecode(name): a for name, a in found.items() if isinstance(a, self.h5py.Dataset)
        }
        possible = [
            _source(name, a) for name, a in arrays.items() if a.shape and not _holds_indices(a)
        ]
        groups = [each for each in found.values() if isinstance(each, self.h5py.Group)]
        signals = [
            group.get(_text(group.attrs["signal"])) for group in groups if "signal" in group.attrs
        ]
        marked = [
            name
            for name, a in arrays.items()
            if a in signals or any(key in a.attrs for key in _MARKS)
        ]
        has_links = any(
            group.id.links.get_info(key).type == self.h5py.h5l.TYPE_EXTERNAL
            for group in groups
            for key in group.id
        )
        self.sources = base.chosen(possible, marked, patterns, has_links)
        images = {each.name for each in self.sources}
        others = [name for name, a in arrays.items() if name not in images and a.ndim]
        self.dropped = [name for name in others if is_preview(name)]
        self.copied = [a for a in others if arrays[a].ndim > 1 and a not in self.dropped]
        self.gathered = [arrays[a] for a in others if arrays[a].is_virtual or arrays[a].external]
        self.linked = tuple(dict.fromkeys(self._linked(self.file, {os.path.realpath(path)})))

    def begin(self, result: Path) -> None:
        self.writer = Writer(self.h5py, self.file, result)

    def sink(
        self, result: Path, source: Source, shape: tuple[int, ...], axes: str, dtype: np.dtype
    ) -> Sink:
        assert self.writer is not None
        changes: dict[str, Any] = {}
        if axes != source.axes and len(shape) != len(source.shape):
            changes |= dict.fromkeys(("DIMENSION_LABELS", "axistags"))
        if dtype != source.array.dtype.newbyteorder("="):
            stated = source.array.attrs.keys() & {"_FillValue", "missing_value"}
            changes |= {key: np.asarray(source.array.attrs[key], dtype) for key in stated}
        if source.spacing and shape != source.shape:
            letters = "ZYX"[-len(source.spacing) :]
            zoom = [shape[axes.rfind(a)] / source.shape[source.axes.rfind(a)] for a in letters]
            changes[_SPACING] = np.divide(source.spacing, zoom)
        return self.writer.replacement(source.array, shape, dtype, changes)

    def finish(self, result: Path) -> None:
        assert self.writer is not None
        self.writer.finish([self.arrays[name] for name in self.dropped])

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()
        self.file.close()

    def _linked(self, file: Any, known: set[str]) -> Iterator[Path]:
        """The files that its datasets take their values from, and theirs in turn."""
        nodes: list[Any] = []
        file.visititems(lambda name, node: nodes.append(node))
        for array in (each for each in nodes if isinstance(each, self.h5py.Dataset)):
            yield from (_found(name, file) for name, *_ in array.external or ())
            for source in array.virtual_sources() if array.is_virtual else ():
                path = Path(file.filename) if source.file_name == "." else None
                path = path or _found(source.file_name, file)
                if (real := os.path.realpath(path)) not in known:
                    known.add(real)
                    yield path
                    with self.h5py.File(path) as other:
                        yield from self._linked(other, known)


def _found(name: str, file: Any) -> Path:
    """In the places where HDF5 looks. It would read a missing source as its fill value."""
    beside = Path(file.filename).parent
    places = (beside / name, beside / Path(name).name, Path(name))
    if (path := next(filter(Path.is_file, places), None)) is None:
        raise ValueError(f"some of its values lie in {name}, which does not exist")
    return path


def _holds_indices(array: Any) -> bool:
    is_enumerated = "enum" in (array.dtype.metadata or {})
    kinds = (array.attrs.get(key) for key in ("CLASS", "IMAGE_SUBCLASS"))
    return is_enumerated or any(a in str(kind) for kind in kinds for a in ("PALETTE", "INDEXED"))


def _text(attribute: Any) -> str:
    first = next(iter(np.ravel(attribute)), "")
    return os.fsdecode(first) if isinstance(first, bytes) else str(first)


def _source(name: str, array: Any) -> Source:
    labels = [each.label or next(map(_name_of_scale, each.values()), "") for each in array.dims]
    if isinstance(tags := array.attrs.get("axistags"), str | bytes):
        labels = [each["key"] for each in json.loads(tags)["axes"]]
    elif "axes" in array.attrs and not any(labels):
        labels = _text(array.attrs["axes"]).split(":")
    axes, like = base.axes_named(labels, array.shape), base.meaning(array)
    sizes = np.ravel(array.attrs.get(_SPACING, []))
    if sizes.dtype.kind not in "uif" or len(sizes) not in (2, 3) or not (sizes > 0).all():
        return Source(array, axes, name, like=like)
    if len(sizes) == 3 and "Z" not in axes:
        axes = axes.replace("QYX", "ZYX")
    return Source(array, axes, name, tuple(map(float, sizes[-2 - ("Z" in axes) :])), "µm", like)


def _name_of_scale(scale: Any) -> str:
    return os.fsdecode(scale.name).rpartition("/")[2]
