"""Microscopes' own files, which their libraries read, and which become OME-TIFF."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchdr.files.formats.extras import required

NOTE = "it became OME-TIFF, with its series, channels and pixel sizes and no other metadata"


class Acquisition(NamedTuple):
    name: str
    axes: str
    shape: tuple[int, ...]
    read: Callable[[], Any]
    microns: dict[str, float | None]
    channels: Sequence[str] = ()


def shapes(kind: str, path: Path) -> Iterator[tuple[int, int, int]]:
    for each in _READERS[kind](path):
        sizes = dict(zip(each.axes, each.shape, strict=True))
        page = (sizes.get("Y", 1), sizes.get("X", 1), sizes.get("S", 1))
        yield from (page for _ in range(math.prod(each.shape) // math.prod(page)))


def convert(kind: str, path: Path, target: Path) -> None:
    """Axes that OME lacks, such as positions, give a series each."""
    with tifffile.TiffWriter(target, bigtiff=True, ome=True) as writer:
        for each in _READERS[kind](path):
            array, axes = each.read(), each.axes
            others = [i for i, letter in enumerate(axes) if letter not in "TCZYXS"]
            order = [
                a for a in "TCZYXS" if a in "YX" or (a in axes and each.shape[axes.index(a)] > 1)
            ]
            metadata: dict[str, Any] = {"axes": "".join(order)}
            metadata |= {f"PhysicalSize{a}": abs(size) for a, size in each.microns.items() if size}
            if len(each.channels) == (each.shape[axes.index("C")] if "C" in axes else 1):
                metadata["Channel"] = {"Name": list(each.channels)}
            for index in itertools.product(*(range(each.shape[i]) for i in others)):
                chosen = dict(zip(others, index, strict=True))
                part = np.asarray(
                    array[tuple(chosen.get(i, slice(None)) for i in range(len(axes)))]
                )
                own = [letter for i, letter in enumerate(axes) if i not in others]
                part = part.transpose(np.argsort(["TCZYXS".index(letter) for letter in own]))
                sizes = dict(zip(axes, each.shape, strict=True))
                place = "".join(f" {axes[i]}{n}" for i, n in chosen.items() if each.shape[i] > 1)
                writer.write(
                    part.reshape([sizes.get(letter, 1) for letter in order]),
                    photometric="rgb" if "S" in order else "minisblack",
                    metadata=metadata
                    | {"Name": "".join(filter(str.isprintable, each.name + place))},
                )


def _nd2(path: Path) -> Iterator[Acquisition]:
    with required("nd2", "microscopes").ND2File(path) as file:
        size, channels = file.voxel_size(), getattr(file.metadata, "channels", None) or []
        known = channels[0].volume.axesCalibrated if channels else (False,) * 3
        microns = {a: n for a, n, is_known in zip("XYZ", size, known, strict=True) if is_known}
        names = [each.channel.name for each in channels]
        yield Acquisition(path.stem, "".join(file.sizes), file.shape, file.to_dask, microns, names)


def _czi(path: Path) -> Iterator[Acquisition]:
    with required("czifile", "microscopes").CziFile(path) as file:
        root = ElementTree.fromstring(file.metadata() or "<none/>")
        distances = root.iterfind(".//Scaling/Items/Distance")
        microns = {a.attrib["Id"]: 1e6 * float(a.findtext("Value") or 0) for a in distances}
        microns = {axis: size for axis, size in microns.items() if axis in "XYZ"}
        channels = root.iterfind(".//Information/Image/Dimensions/Channels/Channel")
        names = [each.get("Name", "") for each in channels]
        # The czifile for Python 3.11 has one array for all scenes, whose samples are "0".
        if hasattr(file, "scenes"):
            scenes = [(f"{path.stem} P{n}", a.axes, a) for n, a in file.scenes.items()]
        else:
            scenes = [(path.stem, file.axes.replace("S", "P").replace("0", "S"), file)]
        for name, axes, scene in scenes:
            shape = tuple(map(int, scene.shape))
            yield Acquisition(name, axes, shape, scene.asarray, dict(microns), names)


def _lif(path: Path) -> Iterator[Acquisition]:
    with required("liffile", "microscopes").LifFile(path) as file:
        for image in file.images:
            lines = {a: image.coords[a] for a in "XYZ" if len(image.coords.get(a, ())) > 1}
            microns = {axis: 1e6 * float(line[1] - line[0]) for axis, line in lines.items()}
            axes = "".join(each if len(each) == 1 else "Q" for each in image.dims)
            # A sweep of wavelengths is a set of channels.
            axes = axes if "C" in axes else axes.replace("λ" if "λ" in axes else "Λ", "C")
            yield Acquisition(image.name, axes, image.shape, image.asarray, dict(microns))


_READERS = {"nd2": _nd2, "czi": _czi, "lif": _lif}
