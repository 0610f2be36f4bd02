"""EXIF blocks, reduced to what stays true of a restored, upright image."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from PIL import ExifTags, Image

from torchdr.files.picture import Picture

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
# Makers' notes hold previews, and offsets into the old block.
_POINTERS = (
    *SUB_DIRECTORIES,
    ExifTags.IFD.Interop,
    _TAG.MakerNote,
    _TAG.SubIFDs,
    _TAG.StripOffsets,
    _TAG.JpegIFOffset,
)
# A longer binary value may be a picture, unless its tag is known to hold text.
_LONGEST_BINARY = 128
_TEXTS = (
    _TAG.UserComment,
    _TAG.XPTitle,
    _TAG.XPComment,
    _TAG.XPAuthor,
    _TAG.XPKeywords,
    _TAG.XPSubject,
)


def parse(block: bytes | None) -> Image.Exif:
    """A damaged block reads as empty: it should not cost the image."""
    tags = Image.Exif()
    with contextlib.suppress(Exception):
        tags.load(block or b"")
    return tags


def cleaned(block: bytes | None) -> tuple[bytes | None, int | None]:
    """The block for the upright image, without pictures, and the orientation that it had.

    It is written anew, so the directory of the thumbnail and all unlisted bytes stay behind.
    """
    tags, kept = parse(block), Image.Exif()
    kept.update(portable(tags))
    for code in SUB_DIRECTORIES:
        with contextlib.suppress(Exception):
            if own := portable(tags.get_ifd(code)):
                kept[code] = own
    orientation = kept.get(_TAG.Orientation)
    if orientation in range(2, 9):
        del kept[_TAG.Orientation]
    if orientation in range(5, 9):
        _swap(kept, _TAG.XResolution, _TAG.YResolution)
        _swap(kept.get(ExifTags.IFD.Exif, {}), _TAG.ExifImageWidth, _TAG.ExifImageHeight)
    return kept.tobytes() if kept else None, orientation


def as_stored(picture: Picture, orientation: int) -> Picture:
    """An upright picture, turned back to the rows that it had, and tagged with that orientation."""
    if orientation not in range(2, 9):
        return picture
    (tags := parse(picture.exif))[_TAG.Orientation] = orientation
    inverse = {6: 8, 8: 6}.get(orientation, orientation)
    return replace(picture.upright(inverse), exif=tags.tobytes())


def portable(tags: Mapping[int, Any]) -> dict[int, Any]:
    """The tags of one directory that hold no picture and no offset, and can be written again."""
    kept = {}
    for code, value in tags.items():
        is_blob = isinstance(value, bytes | tuple) and len(value) > _LONGEST_BINARY
        if code in _POINTERS or (is_blob and code not in _TEXTS):
            continue
        # Pillow reads text as Latin-1, so that gives back its bytes.
        is_wide = isinstance(value, str) and not value.isascii()
        trial = Image.Exif()
        with contextlib.suppress(Exception):  # A damaged tag should not cost the others.
            trial[code] = value.encode("latin-1") if is_wide else value
            trial.tobytes()
            kept[code] = trial[code]
    return kept


def _swap(tags: Image.Exif | dict[int, object], first: int, second: int) -> None:
    if first in tags and second in tags:
        tags[first], tags[second] = tags[second], tags[first]
