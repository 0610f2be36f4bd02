"""OME-Zarr's metadata: the axes and scales of an image, and its smaller levels."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchdr.files.picture import MICRONS


class Pyramid(NamedTuple):
    """One entry of a group's `multiscales`."""

    group: str
    number: int
    entry: dict[str, Any]

    @property
    def levels(self) -> list[str]:
        return [f"{self.group}/{each['path']}".strip("/") for each in self.entry["datasets"]]

    @property
    def axes(self) -> list[dict[str, Any]]:
        """Version 0.6 has them in a coordinate system, 0.3 only their names, and 0.2 none."""
        listed = self.entry.get("axes") or self.entry.get("coordinateSystems", [{}])[0].get("axes")
        return [each if isinstance(each, dict) else {"name": each} for each in listed or "tczyx"]

    def scale(self, level: int) -> np.ndarray | None:
        """The size of a pixel along each axis."""
        steps = [*_steps(self.entry), *_steps(self.entry["datasets"][level])]
        scales = [each["scale"] for each in steps if "scale" in each]
        return np.prod(scales, 0) if scales else None

    def spacing(self, axes: str) -> tuple[tuple[float, ...] | None, str | None]:
        """Along (z, y, x) or (y, x), and the unit if it is known."""
        if (scale := self.scale(0)) is None or len(self.axes) != len(axes):
            return None, None
        space = [axes.index(letter) for letter in "ZYX" if letter in axes]
        units = [MICRONS.get(self.axes[i].get("unit", "")) for i in space]
        sizes = scale[space] * (units if all(units) else 1)
        spacing = tuple(map(float, sizes)) if (sizes > 0).all() else None
        return spacing, "µm" if all(units) else None

    def factors(self, level: int) -> list[float] | None:
        """How much coarser a level is than the one before, if the scales say."""
        coarse, fine = self.scale(level), self.scale(level - 1)
        if coarse is None or fine is None or not (fine > 0).all():
            return None
        return list(map(float, coarse / fine))


def metadata(attributes: Any) -> Any:
    """Version 0.5 has it one level down."""
    return attributes.get("ome", attributes)


def pyramids_in(group: str, attributes: Any) -> list[Pyramid]:
    """GeoZarr has an attribute of the same name, which is no list."""
    entries = metadata(attributes).get("multiscales")
    entries = entries if isinstance(entries, list) else []
    return [Pyramid(group, k, each) for k, each in enumerate(entries) if "datasets" in each]


def _steps(owner: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for step in owner.get("coordinateTransformations", ()):
        yield from step.get("transformations", [step])


def inserted(values: Sequence[Any], place: int | None, value: Any) -> Any:
    return tuple(values) if place is None else (*values[:place], value, *values[place:])


def describe(ome: Any, number: int, axes: str, zoom: list[float], added: int | None) -> None:
    """Bring the metadata in line with a result of another shape, or with `added` channels."""
    entry = ome["multiscales"][number]
    if "C" in axes and zoom[axes.index("C")] != 1:
        ome.pop("omero", None)  # It describes each of the old channels.
    for system in (each for each in (entry, *entry.get("coordinateSystems", ())) if "axes" in each):
        system["axes"] = list(inserted(system["axes"], added, {"name": "c", "type": "channel"}))
    for owner in (entry, *entry["datasets"]):
        for step in _steps(owner):
            for kind in step.keys() & {"scale", "translation"}:
                step[kind] = list(inserted(step[kind], added, float(kind == "scale")))
            if "scale" in step and owner is not entry:
                triples = zip(step["scale"], zoom, axes, strict=True)
                step["scale"] = [size / by if axis in "ZYX" else size for size, by, axis in triples]


def reduce(larger: Any, level: Any, stated: Sequence[float] | None, nodata: float | None) -> None:
    """Fill a level with the means of the one above it, chunk by chunk."""
    sides = zip(larger.shape, level.shape, stated or [0] * level.ndim, strict=True)
    factors, block = [_factor(*each) for each in sides], level.shards or level.chunks
    for first in itertools.product(*map(range, [0] * level.ndim, level.shape, block)):
        ends = [min(a + n, side) for a, n, side in zip(first, block, level.shape, strict=True)]
        edges = [
            np.minimum(np.arange(start, end + 1) * factor + 1e-6, side).astype(int)
            for start, end, factor, side in zip(first, ends, factors, larger.shape, strict=True)
        ]
        values = larger[tuple(slice(each[0], each[-1]) for each in edges)]
        seen = np.isfinite(values) & (values != nodata)
        sums, counts = np.where(seen, values, 0).astype(float), seen.astype(np.int32)
        for axis, each in enumerate(edges):
            sums, counts = (np.add.reduceat(a, each[:-1] - each[0], axis) for a in (sums, counts))
        means = np.where(counts, sums / counts.clip(1), np.nan if nodata is None else nodata)
        level[tuple(map(slice, first, ends))] = means if level.dtype.kind == "f" else np.rint(means)


def _factor(big: int, small: int, stated: float) -> float:
    """The stated one, or else a whole number, if rounding the side explains the rest."""
    for each in (stated, max(round(big / small), 1)):
        if each >= 1 and abs(big / each - small) < 1:
            return each
    return big / small
