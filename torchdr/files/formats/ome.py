"""OME-XML: the optics that it states, and its description of a result."""

import functools
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.dom import minidom
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

from torchdr.files.picture import MICRONS
from torchdr.imaging.optics import Optics

INDICES = {"air": 1.0, "water": 1.333, "waterdipping": 1.333, "glycerol": 1.47, "oil": 1.515}
"""The usual refractive index of each immersion."""

_FILE_NAMES = ("FileName", "MetadataFile")


def is_ome(text: str) -> bool:
    return text.rstrip("\0 \r\n\t").endswith("OME>")


def is_confocal(mode: str) -> bool:
    return any(
        word in mode.lower() for word in ("confocal", "laserscan", "spinning", "multiphoton")
    )


@functools.lru_cache(maxsize=1)
def _root(xml: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml.rstrip("\0"))
    except ElementTree.ParseError:
        return ElementTree.Element("OME")


def pixels(xml: str, number: int) -> Mapping[str, str]:
    """The sizes and the type of that image, or nothing."""
    found = _root(xml).findall("{*}Image/{*}Pixels")
    return found[number].attrib if number < len(found) else {}


def optics(xml: str, number: int) -> tuple[Optics, ...]:
    """For each channel of that image."""
    root = _root(xml)
    if number >= len(images := root.findall("{*}Image")):
        return ()
    settings = next((each.attrib for each in images[number].iterfind("{*}ObjectiveSettings")), {})
    lenses = [each.attrib for each in root.iterfind("{*}Instrument/{*}Objective")]
    lenses = (
        [each for each in lenses if each.get("ID") == settings.get("ID")] if settings else lenses
    )
    lens = lenses[0] if len(lenses) == 1 else {}
    immersion = INDICES.get(lens.get("Immersion", "").lower())
    return tuple(
        Optics(
            positive(lens.get("LensNA")),
            positive(
                each.get("EmissionWavelength"),
                MICRONS.get(each.get("EmissionWavelengthUnit", "nm"), 0),
            ),
            positive(settings.get("RefractiveIndex")) or immersion,
            is_confocal(each.get("AcquisitionMode", "")),
        )
        for each in images[number].iterfind("{*}Pixels/{*}Channel")
    )


def positive(stated: str | float | None, unit: float = 1) -> float | None:
    """Files state 0, -1 or nonsense for what they do not know."""
    try:
        value = float(stated or 0) * unit
    except ValueError:
        return None
    return float(f"{value:.9g}") if 0 < value < math.inf else None


def with_optics(xml: str, images: Sequence[Sequence[Optics]]) -> str:
    """For a description that states none. Each image has those of its channels."""
    document = minidom.parseString(xml)

    def element(name: str, **values: object) -> Any:
        made = document.createElement(name)
        for key in filter(values.get, values):
            made.setAttribute(key, str(values[key]))
        return made

    found, instrument = _elements(document, "Image"), element("Instrument", ID="Instrument:0")
    for number, (image, channels) in enumerate(zip(found, images, strict=True)):
        for channel, own in zip(_elements(image, "Channel"), channels, strict=False):
            if own.wavelength:
                channel.setAttribute("EmissionWavelength", f"{1000 * own.wavelength:.9g}")
            if own.is_confocal:
                channel.setAttribute("AcquisitionMode", "LaserScanningConfocalMicroscopy")
        if channels and (channels[0].aperture or channels[0].index):
            lens, (first,) = f"Objective:{number}", _elements(image, "Pixels")
            instrument.appendChild(element("Objective", ID=lens, LensNA=channels[0].aperture))
            image.insertBefore(element("InstrumentRef", ID="Instrument:0"), first)
            settings = element("ObjectiveSettings", ID=lens, RefractiveIndex=channels[0].index)
            image.insertBefore(settings, first)
    if instrument.childNodes:
        found[0].parentNode.insertBefore(instrument, found[0])
    return _text(document)


def file_names(xml: str) -> set[str]:
    return {a.attrib[key] for a in _root(xml).iter() for key in _FILE_NAMES if key in a.attrib}


def renamed(xml: str, names: Mapping[str, str], own_name: str) -> str:
    """The same description, pointing at the results in the place of the inputs.

    The file's own entries get `own_name`, whatever they say, since it may have been renamed before.
    Files that are named get new identifiers, which all files of a set derive alike.
    """
    if not file_names(xml):
        return xml
    root, document = _root(xml), _document(xml)
    listed = {each.get("FileName"): each.text for each in root.iterfind(".//{*}UUID")}
    own = {name for name, identifier in listed.items() if identifier == root.get("UUID")}
    own = own or (set(listed) if len(listed) == 1 else set())
    for node in _attributes(document, *_FILE_NAMES):
        node.value = own_name if node.value in own else names.get(node.value, node.value)
        if any(each < " " or "\ud800" <= each <= "\udfff" for each in node.value):
            raise ValueError(f"OME-XML cannot hold the name {node.value!r}; rename the file")
    texts = [each.firstChild for each in _elements(document, "UUID") if each.firstChild]
    for node in (*_attributes(document, "UUID"), *texts):
        node.nodeValue = uuid.uuid5(uuid.NAMESPACE_URL, node.nodeValue.strip()).urn
    return _text(document)


def as_floats(xml: str) -> str:
    document = _document(xml)
    for each in _elements(document, "Pixels"):
        each.setAttribute("PixelType" if each.hasAttribute("PixelType") else "Type", "float")
        if each.hasAttribute("SignificantBits"):
            each.removeAttribute("SignificantBits")
    return _text(document)


def resized(xml: str, images: Mapping[int, Mapping[str, int]]) -> str:
    """With these lengths of the axes, for the images of these numbers."""
    document = _document(xml)
    for number, each in enumerate(_elements(document, "Pixels")):
        for axis, length in images.get(number, {}).items():
            old = positive(each.getAttribute(f"Size{axis}"))
            if old and old != length:
                each.setAttribute(f"Size{axis}", str(length))
                if size := positive(each.getAttribute(f"PhysicalSize{axis}"), old / length):
                    each.setAttribute(f"PhysicalSize{axis}", str(size))
    return _text(document)


def own_axes(shape: tuple[int, ...], own: list[int], count: int) -> tuple[int, ...] | None:
    """The shape of the part of an array that one file holds, if that part is a whole block.

    The array has `count` pages, of which those at the places `own` are in the file.
    """
    leading = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == count)
    strides = [math.prod(shape[dim + 1 : leading]) for dim in range(leading)]
    sides = [
        len({place // stride % side for place in own})
        for stride, side in zip(strides, shape, strict=False)
    ]
    return (*sides, *shape[leading:]) if math.prod(sides) == len(own) else None


def _document(xml: str) -> Any:
    """Unlike ElementTree, the DOM keeps comments and prefixes when it is written again."""
    try:
        return minidom.parseString(xml.rstrip("\0"))
    except ExpatError as error:
        raise ValueError(f"its OME-XML is damaged: {error}") from error


def _elements(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _attributes(document: Any, *names: str) -> Iterator[Any]:
    for each in _elements(document, "*"):
        yield from filter(None, map(each.getAttributeNode, names))


def _text(document: Any) -> str:
    return str(document.toxml("UTF-8").decode())
