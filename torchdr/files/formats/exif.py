"""EXIF blocks, reduced to what stays true of a restored, upright image."""

import contextlib

from PIL import ExifTags, Image

_TAG = ExifTags.Base
SUB_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
DESCRIPTIVE = (
    _TAG.DocumentName,
    _TAG.ImageDescription,
    _TAG.Make,
    _TAG.Model,
    _TAG.Software,
    _TAG.DateTime,
    _TAG.Artist,
    _TAG.HostComputer,
    _TAG.Copyright,
)


def parse(block: bytes | None) -> Image.Exif:
    """A damaged block reads as empty: it should not cost the image."""
    tags = Image.Exif()
    with contextlib.suppress(Exception):
        tags.load(block or b"")
    return tags


def without_orientation(block: bytes | None) -> tuple[bytes | None, int]:
    """The block for the upright image, and the orientation that it had."""
    tags = parse(block)
    orientation = tags.get(_TAG.Orientation, 1)
    if orientation not in range(2, 9):
        return block or None, 1
    del tags[_TAG.Orientation]
    if orientation >= 5:
        _swap(tags, _TAG.XResolution, _TAG.YResolution)
        _swap(tags.get_ifd(ExifTags.IFD.Exif), _TAG.ExifImageWidth, _TAG.ExifImageHeight)
    return tags.tobytes(), orientation


def _swap(tags: Image.Exif | dict[int, object], first: int, second: int) -> None:
    if first in tags and second in tags:
        tags[first], tags[second] = tags[second], tags[first]
