"""PNG. libpng, through imagecodecs, keeps all 16 bits; the metadata chunks are copied."""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from torchdr.files.formats.pillow import described
from torchdr.files.picture import Picture

_COPIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
# ImageMagick and GIMP keep other formats' metadata, thumbnails and all, as text in hexadecimal.
_PROFILES = {b"Raw profile type exif": "exif", b"Raw profile type xmp": "xmp"}
_PACKETS = (_XMP, b"Raw profile type")
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_HEADER_END = 33
_INCHES_PER_METRE = 1 / 0.0254
_LARGEST_PROFILE = 2**26
# On photographs this is several times as quick as libpng's default, for files of about its size.
_QUICK = {
    "level": 1,
    "strategy": imagecodecs.PNG.STRATEGY.RLE,
    "filter": imagecodecs.PNG.FILTER.PAETH,
}


def shapes(kind: str, path: Path) -> list[tuple[int, int, int]]:
    with path.open("rb") as file:
        name, width, height, _, colour_type = struct.unpack(">12x4sIIBB", file.read(26))
    if name != b"IHDR" or colour_type not in _CHANNELS:
        raise ValueError("its PNG header is damaged")
    return [(height, width, _CHANNELS[colour_type])]


def decode(kind: str, path: Path) -> list[Picture]:
    content = path.read_bytes()
    chunks, info = list(_chunks(content)), dict[str, object]()
    for name, data in chunks:
        if name == b"acTL" and int.from_bytes(data[:4]) > 1:
            raise ValueError("it is an animation; save its frames as separate images")
        if name == b"eXIf":
            info["exif"] = data
        elif name == b"pHYs" and data[8:] == b"\1":
            info["dpi"] = [each / _INCHES_PER_METRE for each in struct.unpack(">II", data[:8])]
        elif name == b"iTXt" and data.startswith(_XMP):
            text = data[len(_XMP) + 2 :].split(b"\0", 2)[-1]
            info["xmp"] = _inflated(text) if data[len(_XMP)] else text
        elif name == b"zTXt" and (key := _PROFILES.get(data.partition(b"\0")[0])):
            with contextlib.suppress(ValueError, IndexError, zlib.error):
                digits = _inflated(data[data.index(0) + 2 :]).split(None, 2)[2]
                info.setdefault(key, bytes.fromhex(digits.decode()))
        elif name == b"iCCP":
            info["icc_profile"] = _inflated(data[data.index(0) + 2 :])
    copied = [(n, data) for n, data in chunks if n in _COPIED and not data.startswith(_PACKETS)]
    is_srgb = any(name == b"sRGB" for name, _ in chunks)
    picture = Picture.of(imagecodecs.png_decode(content), native={"png": copied}, is_srgb=is_srgb)
    return [described(picture, info)]


def colour_codes(primaries: int, curve: int) -> dict[str, object]:
    """As `Picture.native`, for a format that names its colours by the numbers of ITU-T H.273."""
    is_usual = primaries in (1, 2) and curve in (2, 13)  # sRGB, or not stated.
    return {"png": [] if is_usual else [(b"cICP", bytes([primaries, curve, 0, 1]))]}


def encode(kind: str, pictures: list[Picture]) -> bytes:
    picture = pictures[0]
    plain = picture.colours in ("grey", "rgb") and picture.alpha <= 1 and not picture.premultiplied
    if len(pictures) > 1 or picture.samples.dtype not in (np.uint8, np.uint16) or not plain:
        raise ValueError("PNG cannot hold this image's depth, channels or pages; use TIFF")
    chunks = list((picture.native or {}).get("png", ()))
    if picture.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(b"Exif\0\0")))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + picture.xmp))
    if picture.dpi:
        density = (min(round(each * _INCHES_PER_METRE), 2**31 - 1) for each in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *density, 1)))
    content = bytes(imagecodecs.png_encode(np.ascontiguousarray(picture.samples), **_QUICK))
    packed = b"".join(
        len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4)
        for name, data in chunks
    )
    return content[:_HEADER_END] + packed + content[_HEADER_END:]


def _inflated(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 8
    while position + 12 <= len(content):
        length, name = struct.unpack_from(">I4s", content, position)
        if name == b"IEND":
            return
        if name != b"IDAT":
            yield name, content[position + 8 : position + 8 + length]
        position += length + 12
