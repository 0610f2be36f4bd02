"""Building an HDF5 file like another, in which some datasets are new.

It starts from an empty file, since a patched copy would keep the old pixels in its free space.
"""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.stacks import Sink
from torchdr.imaging.tiles import Region

# HDF5 writes these itself when a dimension scale is attached.
_OF_SCALES = ("DIMENSION_LIST", "REFERENCE_LIST")
# The values of a virtual dataset are copied in blocks of about so many.
_BLOCK = 2**24


class Writer:
    def __init__(self, h5py: Any, old: Any, path: Path) -> None:
        self.h5py, self.old, self.disk = h5py, old, _Disk(path, "w+")
        self.new = h5py.File(
            self.disk, "w", track_order=_keeps_order(old), userblock_size=old.userblock_size
        )
        self.waiting = self.new.create_group(uuid.uuid4().hex)
        """New datasets lie here until their turn comes, so that each group keeps its order."""
        self.names: dict[Any, Any] = {old["/"]: "/"}
        """For each old object, a name of its counterpart."""
        self.changes: dict[Any, dict[str, Any]] = {}

    def replacement(
        self, old: Any, shape: tuple[int, ...], dtype: np.dtype, changes: dict[str, Any]
    ) -> Sink:
        """An empty dataset in the place of `old`. `changes` has new attributes, or None."""
        with self.disk.checked():
            new = self._like(old, self.waiting, str(len(self.changes)), shape, dtype)
        self.names[old], self.changes[old] = new.name, changes
        return _Checked(new, self.disk)

    def finish(self, dropped: list[Any]) -> None:
        with self.disk.checked():
            self._fill(self.old["/"], self.new["/"], set(dropped))
            # References may point anywhere, so they wait until all objects exist.
            for old, name in self.names.items():
                self._describe(old, self.new[name])
            for old, name in self.names.items():
                if "DIMENSION_LIST" in old.attrs:
                    self._attach_scales(old, self.new[name])
            del self.new[self.waiting.name]
            self.new.close()
            with open(self.old.filename, "rb") as file:
                self.disk.seek(0)
                self.disk.write(file.read(self.old.userblock_size))

    def close(self) -> None:
        with suppress(OSError, RuntimeError):  # After an error, which is already on its way.
            self.new.close()
        self.disk.close()

    def _fill(self, old: Any, new: Any, dropped: set[Any]) -> None:
        h5py = self.h5py
        for name in old:
            key = name.encode() if isinstance(name, str) else name
            kind = old.id.links.get_info(key).type
            if kind == h5py.h5l.TYPE_SOFT:
                new.id.links.create_soft(key, old.id.links.get_val(key))
            elif kind == h5py.h5l.TYPE_EXTERNAL:
                new.id.links.create_external(key, *old.id.links.get_val(key))
            elif (node := old[name]) in self.names:
                new[name] = self.new[self.names[node]]
                if node in self.changes:
                    self.names[node] = new[name].name
            elif isinstance(node, h5py.Group):
                self.names[node] = new.create_group(name, track_order=_keeps_order(node)).name
                self._fill(node, new[name], dropped)
            elif node not in dropped:
                self._copy(node, new, name)
                self.names[node] = new[name].name

    def _copy(self, old: Any, group: Any, name: str) -> None:
        if not (isinstance(old, self.h5py.Dataset) and (old.is_virtual or old.external)):
            group.copy(old, group, name, without_attrs=True)
            return
        # The files that hold its values are not beside the result.
        new = self._like(old, group, name, old.shape, old.dtype)
        rows = max(_BLOCK * len(old) // max(old.size, 1), 1)
        for first in range(0, len(old), rows):
            with self.disk.checked():
                new[first : first + rows] = old[first : first + rows]

    def _like(self, old: Any, group: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
        """With the chunks, filters, fill value and room to grow of `old`, as far as they apply."""
        h5py = self.h5py
        dtype = old.dtype if dtype == old.dtype.newbyteorder("=") else dtype
        if not old.chunks:
            return group.create_dataset(name, shape, dtype, fillvalue=old.fillvalue)
        layout = old.id.get_create_plist()
        if old.scaleoffset is not None:  # Its bits were chosen for the old values.
            layout.remove_filter(h5py.h5z.FILTER_SCALEOFFSET)
        room, chunks = old.maxshape, old.chunks
        if shape != old.shape:
            room, chunks = shape, tuple(map(min, shape, (1, *chunks)[-len(shape) :]))
        layout.set_chunk(chunks)  # This also makes it forget the size of the old type.
        space = h5py.h5s.create_simple(shape, tuple(n or h5py.h5s.UNLIMITED for n in room))
        kind = h5py.h5t.py_create(dtype, logical=True)
        return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, layout))

    def _describe(self, old: Any, new: Any) -> None:
        changes = self.changes.get(old, {})
        for key in old.attrs:
            if key not in (*_OF_SCALES, *changes):
                self._copy_attribute(old, new, key)
        new.attrs.update({key: value for key, value in changes.items() if value is not None})
        is_dataset = isinstance(old, self.h5py.Dataset)
        if is_dataset and old.id.get_type().detect_class(self.h5py.h5t.REFERENCE) and old.size:
            new[...] = self._redirected(old[...])

    def _copy_attribute(self, old: Any, new: Any, key: Any) -> None:
        stored = old.attrs.get_id(key)
        if stored.shape is None or stored.dtype.hasobject:
            new.attrs.create(key, self._redirected(old.attrs[key]), stored.shape, stored.dtype)
            return
        # As bytes, so that its type stays exactly what it was.
        kind = stored.get_type().copy()
        content = np.empty(stored.shape, f"V{kind.get_size()}")
        stored.read(content, kind)
        self.h5py.h5a.create(new.id, stored.name, kind, stored.get_space()).write(content, kind)

    def _redirected(self, value: Any) -> Any:
        """The value, with each reference in it pointing into the new file."""
        h5py = self.h5py
        if isinstance(value, h5py.Reference):
            if not value or (name := self.names.get(self.old[value])) is None:
                return type(value)()
            if not isinstance(value, h5py.RegionReference):
                return self.new[name].ref
            region = h5py.h5r.get_region(value, self.old.id)
            return h5py.h5r.create(self.new[name].id, b".", h5py.h5r.DATASET_REGION, region)
        if isinstance(value, np.ndarray | np.void) and value.dtype.hasobject:
            array = np.array(value)
            for place in array.dtype.names or np.ndindex(array.shape):
                array[place] = self._redirected(array[place])
            return array
        return value

    def _attach_scales(self, old: Any, new: Any) -> None:
        for axis in range(old.ndim) if old.ndim == new.ndim else ():
            for scale in old.dims[axis].values() if old.shape[axis] == new.shape[axis] else ():
                new.dims[axis].attach_scale(self.new[self.names[scale]])


def _keeps_order(group: Any) -> bool:
    return bool(group["."].id.get_create_plist().get_link_creation_order())


class _Disk(io.FileIO):
    """HDF5 crashes on closing a file that it failed to write, so it is never told of a failure."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Raise the failure, also in the place of an error that follows from it."""
        try:
            yield
        finally:
            if self.error:
                raise OSError(self.error.errno, self.error.strerror, os.fspath(self.name))


class _Checked:
    def __init__(self, dataset: Any, disk: _Disk) -> None:
        self.dataset, self.disk = dataset, disk

    def __setitem__(self, region: Region, values: np.ndarray) -> None:
        with self.disk.checked():
            self.dataset[region] = values
