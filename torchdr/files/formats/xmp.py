"""XMP packets, reduced to what stays true of a restored, upright image."""

import re
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

# Thumbnails, depth maps and whole original images are stored as base64, under many names.
_EMBEDDED = re.compile(r"(?:[A-Za-z0-9+/=]{60,}+\s*+){3}|[A-Za-z0-9+/=]{256}")
_ORIENTATION, _THUMBNAILS = "Orientation", "Thumbnails"
_TIFF = "http://ns.adobe.com/tiff/1.0/"


def cleaned(packet: bytes | str | None) -> tuple[bytes | None, int | None]:
    """The packet without pictures and orientation, and the orientation that it had."""
    packet = packet.encode() if isinstance(packet, str) else packet
    if not packet:
        return None, None
    try:
        document = minidom.parseString(packet.strip(b"\0 \t\r\n"))
        nodes = [
            node
            for element in document.getElementsByTagName("*")
            for node in (element, *element.attributes.values())
        ]
        turns = [a for a in nodes if (a.namespaceURI, a.localName) == (_TIFF, _ORIENTATION)]
        dropped = [a for a in nodes if a.localName == _THUMBNAILS or _EMBEDDED.search(_text(a))]
        orientation = next((int(text) for a in turns if (text := _text(a)).isdecimal()), None)
        for node in dict.fromkeys([*turns, *dropped]):
            _remove(node)
        return (document.toxml().encode() if turns or dropped else packet), orientation
    except (ExpatError, LookupError, ValueError, RecursionError):
        return None, None  # Nobody can tell what a damaged packet holds.


def _text(node: Any) -> str:
    return "".join(getattr(child, "data", "") for child in node.childNodes).strip()


def _remove(node: Any) -> None:
    if node.nodeType == node.ATTRIBUTE_NODE:
        node.ownerElement.removeAttributeNode(node)
    else:
        node.parentNode.removeChild(node)
