"""OME-XML: a file's own share of a set of files, and its description under another name."""

import math
import re
import uuid
from collections.abc import Mapping
from xml.etree import ElementTree
from xml.sax.saxutils import escape, unescape

_ENTITIES = {'"': "&quot;", "'": "&apos;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
_FILE_NAME = re.compile(r"""(\b(?:FileName|MetadataFile)\s*=\s*)(["'])(.*?)\2""", re.DOTALL)
_FILE_UUID = re.compile(r"urn:uuid:[0-9a-fA-F-]+")


def is_ome(text: str) -> bool:
    return text.rstrip("\0 \r\n\t").endswith("OME>")


def file_names(xml: str) -> set[str]:
    return {
        unescape(match[3], {v: k for k, v in _ENTITIES.items()})
        for match in _FILE_NAME.finditer(xml)
    }


def renamed(xml: str, names: Mapping[str, str], own_name: str) -> str:
    """The same text, pointing at the results in the place of the inputs.

    The file's own entries get `own_name`, whatever they say, since it may have been renamed before.
    Files that are named get new identifiers, which all files of a set derive alike.
    """
    if not file_names(xml):
        return xml
    root = ElementTree.fromstring(xml.rstrip("\0"))
    listed = {each.get("FileName"): each.text for each in root.iterfind(".//{*}UUID")}
    own = {name for name, identifier in listed.items() if identifier == root.get("UUID")}
    own = own or (set(listed) if len(listed) == 1 else set())

    def new_name(match: re.Match[str]) -> str:
        (old,) = file_names(match[0])
        new = own_name if old in own else names.get(old, old)
        if re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", new):
            raise ValueError(f"OME-XML cannot hold the name {new!r}; rename the file")
        return f"{match[1]}{match[2]}{escape(new, _ENTITIES)}{match[2]}"

    return _FILE_UUID.sub(
        lambda old: uuid.uuid5(uuid.NAMESPACE_URL, old[0]).urn, _FILE_NAME.sub(new_name, xml)
    )


def as_floats(xml: str) -> str:
    def described(pixels: re.Match[str]) -> str:
        text = re.sub(r"""\sSignificantBits\s*=\s*["']\d+["']""", "", pixels[0])
        return re.sub(r"""(\s(?:Pixel)?Type\s*=\s*["'])\w+""", r"\1float", text)

    return re.sub(r"<(\w+:)?Pixels\s[^>]*>", described, xml)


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
