"""HDF5, through h5py. The result is a copy of the file, in which the images are replaced."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.containers import base
from torchdr.files.formats.extras import required
from torchdr.files.stacks import Sink, Source

# The attributes by which Fiji, ilastik and HDF5's own convention mark an image.
_SPACING, _MARKS = "element_size_um", ("element_size_um", "axistags", "IMAGE_VERSION")


class Container(base.Container):
    def __init__(self, path: Path, patterns: Sequence[str] | None) -> None:
        self.h5py, self.path = required("h5py", "hdf5"), path
        self.file, self.result = self.h5py.File(path), None
        found: dict[str, Any] = {}
        self.file.visititems(found.__setitem__)
        arrays = {name: a for name, a in found.items() if isinstance(a, self.h5py.Dataset)}
        possible = {name: a for name, a in arrays.items() if not _holds_indices(a)}
        marked = [name for name, a in possible.items() if any(key in a.attrs for key in _MARKS)]
        self.sources = [
            _source(name, arrays[name]) for name in base.chosen(possible, patterns, marked)
        ]
        images = {each.name for each in self.sources}
        self.copied = [name for name, a in arrays.items() if name not in images and a.ndim > 1]

    def begin(self, result: Path) -> None:
        shutil.copyfile(self.path, result)
        self.result = self.h5py.File(result, "r+")

    def sink(
        self, result: Path, source: Source, shape: tuple[int, ...], axes: str, dtype: np.dtype
    ) -> Sink:
        assert self.result is not None
        old: Any = self.result[source.name]
        # The values of a virtual or an external dataset lie in other files, which are inputs.
        is_own = not (old.is_virtual or old.external)
        if is_own and (shape, dtype) == (old.shape, old.dtype.newbyteorder("=")):
            return old
        del self.result[source.name]
        new = self.result.create_dataset(
            source.name, shape, dtype, chunks=True, compression=old.compression and "gzip"
        )
        of_axes = ("DIMENSION_LIST", *("DIMENSION_LABELS", "axistags") * (axes != source.axes))
        new.attrs.update({key: old.attrs[key] for key in old.attrs if key not in of_axes})
        if source.spacing:
            letters = "ZYX"[-len(source.spacing) :]
            zoom = [shape[axes.rfind(a)] / old.shape[source.axes.rfind(a)] for a in letters]
            new.attrs[_SPACING] = np.divide(source.spacing, zoom)
        return new

    def finish(self, result: Path) -> None:
        if self.result is not None:
            self.result.close()

    def close(self) -> None:
        self.finish(self.path)
        self.file.close()


def _holds_indices(array: Any) -> bool:
    is_enumerated = "enum" in (array.dtype.metadata or {})
    kinds = (array.attrs.get(key) for key in ("CLASS", "IMAGE_SUBCLASS"))
    return is_enumerated or any(a in str(kind) for kind in kinds for a in ("PALETTE", "INDEXED"))


def _source(name: str, array: Any) -> Source:
    labels = [each.label for each in array.dims]
    if isinstance(tags := array.attrs.get("axistags"), str | bytes):
        labels = [each["key"] for each in json.loads(tags)["axes"]]
    axes = "".join(a.upper() if a.upper() in tuple("TCZYX") else "Q" for a in labels)
    if len(axes) != array.ndim or not axes.count("Y") == axes.count("X") == 1:
        axes = base.unnamed_axes(array.shape)
    sizes = np.ravel(array.attrs.get(_SPACING, []))
    if sizes.dtype.kind not in "uif" or len(sizes) not in (2, 3) or not (sizes > 0).all():
        return Source(array, axes, name)
    if len(sizes) == 3 and "Z" not in axes:
        axes = axes.replace("QYX", "ZYX")
    return Source(array, axes, name, tuple(map(float, sizes[-2 - ("Z" in axes) :])), "µm")
