"""Microscopes' own files, which their libraries read, and which become OME-TIFF."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchdr.files.formats import ome
from torchdr.files.formats.extras import required
from torchdr.files.formats.ome import positive
from torchdr.imaging.optics import Optics

NOTE = (
    "it became OME-TIFF, with its images, channels, pixel sizes and optics, and no other metadata "
    "or raw photon times"
)

_NANOMETRE = 1e-3


class Acquisition(NamedTuple):
    name: str
    axes: str
    shape: tuple[int, ...]
    read: Callable[[], Any]
    microns: dict[str, float | None]
    channels: Sequence[str] = ()
    optics: Sequence[Optics] = ()

    def as_planes(self) -> "Acquisition":
        """A scan along z and one other axis is a section, whose rows are its depths."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        flat = [axis for axis in "YX" if sizes.get(axis, 1) == 1]
        if len(flat) != 1 or sizes.get("Z", 1) == 1:
            return self
        swap = str.maketrans(f"Z{flat[0]}", f"{flat[0]}Z")
        microns = {axis.translate(swap): size for axis, size in self.microns.items()}
        return self._replace(axes=self.axes.translate(swap), microns=microns, optics=())


def shapes(kind: str, path: Path) -> Iterator[tuple[int, int, int]]:
    for each in map(Acquisition.as_planes, _READERS[kind](path)):
        sizes = dict(zip(each.axes, each.shape, strict=True))
        page = (sizes.get("Y", 1), sizes.get("X", 1), sizes.get("S", 1))
        yield from (page for _ in range(math.prod(each.shape) // math.prod(page)))


def convert(kind: str, path: Path, target: Path) -> None:
    optics = []
    with tifffile.TiffWriter(target, bigtiff=True, ome=True) as writer:
        for each in map(Acquisition.as_planes, _READERS[kind](path)):
            count = each.shape[each.axes.index("C")] if "C" in each.axes else 1
            metadata: dict[str, Any] = {
                f"PhysicalSize{axis}": abs(size) for axis, size in each.microns.items() if size
            }
            if len(each.channels) == count and any(each.channels):
                metadata["Channel"] = {"Name": list(each.channels)}
            for name, axes, values in _series(each):
                photometric = "rgb" if "S" in axes else "minisblack"
                own = metadata | {"axes": axes, "Name": "".join(filter(str.isprintable, name))}
                writer.write(values, photometric=photometric, metadata=own)
                optics.append(each.optics if len(each.optics) == count else ())
    if not optics:
        raise ValueError("it holds no image")
    xml = ome.with_optics(str(tifffile.tiffcomment(target)), optics)
    tifffile.tiffcomment(target, xml.encode())


def _series(found: Acquisition) -> Iterator[tuple[str, str, np.ndarray]]:
    """Axes that OME lacks, such as positions, give a series each."""
    array, axes = found.read(), found.axes
    sizes = dict(zip(axes, found.shape, strict=True))
    others = [i for i, letter in enumerate(axes) if letter not in "TCZYXS"]
    order = [letter for letter in "TCZYXS" if letter in "YX" or sizes.get(letter, 1) > 1]
    for index in itertools.product(*(range(found.shape[i]) for i in others)):
        chosen = dict(zip(others, index, strict=True))
        part = np.asarray(array[tuple(chosen.get(i, slice(None)) for i in range(len(axes)))])
        part = part.transpose(np.argsort(["TCZYXS".index(a) for a in axes if a in "TCZYXS"]))
        place = "".join(f" {axes[i]}{n}" for i, n in chosen.items() if found.shape[i] > 1)
        yield found.name + place, "".join(order), part.reshape([sizes.get(a, 1) for a in order])


def _nd2(path: Path) -> Iterator[Acquisition]:
    with required("nd2", "microscopes").ND2File(path) as file:
        size, channels = file.voxel_size(), getattr(file.metadata, "channels", None) or []
        known = channels[0].volume.axesCalibrated if channels else (False,) * 3
        microns = {a: n for a, n, is_known in zip("XYZ", size, known, strict=True) if is_known}
        optics = [
            Optics(
                positive(each.microscope.objectiveNumericalAperture),
                positive(each.channel.emissionLambdaNm, _NANOMETRE),
                positive(each.microscope.immersionRefractiveIndex),
                ome.is_confocal(" ".join(each.microscope.modalityFlags)),
            )
            for each in channels
        ]

        def read() -> Any:
            # A colour camera's samples are stored as blue, green and red.
            return file.to_dask()[..., [2, 1, 0]] if file.is_rgb else file.to_dask()

        shape = (*file.shape[:-1], 3) if file.is_rgb else file.shape
        names = [each.channel.name for each in channels]
        yield Acquisition(path.stem, "".join(file.sizes), shape, read, microns, names, optics)


def _czi(path: Path) -> Iterator[Acquisition]:
    with required("pylibCZIrw.czi", "microscopes").open_czi(str(path)) as file:
        root = ElementTree.fromstring(file.raw_metadata or "<none/>")
        distances = root.iterfind(".//Scaling/Items/Distance")
        microns = {each.attrib["Id"]: positive(each.findtext("Value"), 1e6) for each in distances}
        microns = {axis: size for axis, size in microns.items() if axis in "XYZ"}
        channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
        names, optics = [a.get("Name", "") for a in channels], _czi_optics(root, channels)
        if len(kinds := set(file.pixel_types.values())) != 1:
            raise ValueError("its channels differ in their type; export each by itself")
        samples = 3 if kinds.pop().startswith("Bgr") else 1
        rectangles = file.scenes_bounding_rectangle_no_pyramid
        for scene, places in sorted(_czi_planes(file).items()):
            frame = rectangles.get(scene, file.total_bounding_rectangle_no_pyramid)
            yield Acquisition(
                f"{path.stem} P{scene}" if len(rectangles) > 1 else path.stem,
                "".join(places) + "YXS",
                (*map(len, places.values()), frame.h, frame.w, samples),
                functools.partial(_czi_scene, file, scene if rectangles else None, frame, places),
                microns,
                names,
                optics,
            )


def _czi_planes(file: Any) -> dict[int, dict[str, list[int]]]:
    """For each scene, the coordinates that it has along each axis. They need not start at 0."""
    scenes: dict[int, dict[str, set[int]]] = defaultdict(lambda: defaultdict(set))

    def add(index: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        own = scenes[place.pop("S", 0)]
        for axis, at in place.items():
            own[axis].add(at)
        return True

    file.enumerate_subblocks(add)
    return {k: {axis: sorted(ats) for axis, ats in own.items()} for k, own in scenes.items()}


def _czi_scene(file: Any, scene: int | None, frame: Any, places: dict[str, list[int]]) -> Any:
    planes = [
        file.read(frame, dict(zip(places, place, strict=True)), scene)[..., ::-1]  # Blue is first.
        for place in itertools.product(*places.values())
    ]
    return np.stack(planes).reshape(*map(len, places.values()), *planes[0].shape)


def _czi_optics(root: ElementTree.Element, channels: list[ElementTree.Element]) -> list[Optics]:
    settings = ".//Information/Image/ObjectiveSettings"
    used = next((each.get("Id") for each in root.iterfind(f"{settings}/ObjectiveRef")), None)
    lenses = root.findall(".//Information/Instrument/Objectives/Objective")
    lenses = [each for each in lenses if used in (None, each.get("Id"))]
    lens = lenses[0] if len(lenses) == 1 else ElementTree.Element("none")
    index = (
        positive(lens.findtext("ImmersionRefractiveIndex"))
        or positive(root.findtext(f"{settings}/RefractiveIndex"))
        or ome.INDICES.get(lens.findtext("Immersion", "").lower())
    )
    return [
        Optics(
            positive(lens.findtext("LensNA")),
            positive(each.findtext("EmissionWavelength"), _NANOMETRE),
            index,
            ome.is_confocal(each.findtext("AcquisitionMode", "")),
        )
        for each in channels
    ]


def _lif(path: Path) -> Iterator[Acquisition]:
    liffile = required("liffile", "microscopes")
    with liffile.LifFile(path) as file:
        # Its own list of images has one for each name, and includes photon times.
        for element in file.xml_element.iterfind(".//Element/Data/Image/../.."):
            image = liffile.LifImage(file, element, element.get("Name", ""))
            lines = {a: image.coords[a] for a in "XYZ" if len(image.coords.get(a, ())) > 1}
            microns = {axis: 1e6 * float(line[1] - line[0]) for axis, line in lines.items()}
            axes = "".join(each if len(each) == 1 else "Q" for each in image.dims)
            # A sweep of wavelengths is a set of channels.
            axes = axes if "C" in axes else axes.replace("λ" if "λ" in axes else "Λ", "C")
            dyes = [
                each.findtext("ChannelProperty[Key='DyeName']/Value", "")
                for each in element.iterfind("Data/Image/ImageDescription/Channels/*")
            ]
            count = image.shape[axes.index("C")] if "C" in axes else 1
            optics = _lif_optics(element.find("Data/Image"), image.coords.get("λ"), count)
            read = image.asarray
            yield Acquisition(image.name, axes, image.shape, read, dict(microns), dyes, optics)


def _lif_optics(image: Any, sweep: np.ndarray | None, count: int) -> list[Optics]:
    """A confocal channel's wavelength is the middle of its detector's band."""
    scans = image.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    scans = scans or image.findall("Attachment/ATLConfocalSettingDefinition")
    if sweep is not None:
        nanometres = list(1e9 * sweep)
    elif scans:
        nanometres = [
            (float(band.get("LeftWorld", 0)) + float(band.get("RightWorld", 0))) / 2
            for scan in scans
            for detector in scan.iterfind(".//Detector[@IsActive='1']")
            for band in scan.iter("MultiBand")
            if band.get("Channel") == detector.get("Channel")
        ]
    else:
        nanometres = [a.get("EmissionWavelength") for a in image.iter("WideFieldChannelInfo")]
    if len(nanometres) == 1:  # In a sweep of the excitation, all channels share one band.
        nanometres *= count
    lens: dict[str, str] = next(
        (each.attrib for each in image.iterfind(".//*[@NumericalAperture]")), {}
    )
    aperture, index = (positive(lens.get(key)) for key in ("NumericalAperture", "RefractionIndex"))
    return [
        Optics(aperture, positive(each, _NANOMETRE), index, bool(scans))
        for each in (nanometres if len(nanometres) == count else [None] * count)
    ]


_READERS = {"nd2": _nd2, "czi": _czi, "lif": _lif}
