"""JPEG, BMP and WebP, which have 8 bits, through Pillow."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, ImageFile, JpegImagePlugin, WebPImagePlugin

from torchdr.files.formats import exif, xmp
from torchdr.files.picture import Picture, says_srgb

# The plugins are opened directly, since `Image.open` applies a pixel limit of its own.
_PLUGINS: dict[str, type[ImageFile.ImageFile]] = {
    "jpeg": JpegImagePlugin.JpegImageFile,
    "bmp": BmpImagePlugin.BmpImageFile,
    "webp": WebPImagePlugin.WebPImageFile,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "jpeg": {"quality": 95, "subsampling": 0},
    "bmp": {},
    "webp": {"lossless": True, "exact": True},
}
_LONGEST_JPEG_XMP = 65_504
_CHANNELS = {"jpeg": (1, 3), "bmp": (1, 3), "webp": (1, 2, 3, 4)}


def shapes(kind: str, path: Path) -> list[tuple[int, int, int]]:
    with _PLUGINS[kind](path) as image:
        return [(image.height, image.width, Image.getmodebands(_working_mode(image)))]


def decode(kind: str, path: Path) -> list[Picture]:
    with _PLUGINS[kind](path) as image:
        if getattr(image, "is_animated", False):
            raise ValueError("it is an animation; save its frames as separate images")
        mode = _working_mode(image)
        picture = described(
            Picture.of(np.asarray(image.convert(mode)), is_srgb=kind == "jpeg"), image.info
        )
    return [replace(picture, colours="cmyk", alpha=0) if mode == "CMYK" else picture]


def encode(kind: str, pictures: list[Picture]) -> bytes:
    picture, content = pictures[0], io.BytesIO()
    count, cmyk = picture.samples.shape[2], picture.colours == "cmyk" and kind == "jpeg"
    plain = picture.colours in ("grey", "rgb") and count in _CHANNELS[kind]
    if len(pictures) > 1 or picture.samples.dtype != np.uint8 or not (cmyk or plain):
        raise ValueError(
            f"{kind.upper()} cannot hold this image's depth, channels or pages; use TIFF"
        )
    mode = "CMYK" if cmyk else ("L", "LA", "RGB", "RGBA")[count - 1]
    image = Image.frombytes(mode, picture.samples.shape[1::-1], picture.samples.tobytes())
    details = {"icc_profile": picture.icc, "exif": picture.exif, "dpi": picture.dpi}
    if kind == "webp" or len(picture.xmp or b"") <= _LONGEST_JPEG_XMP:
        details["xmp"] = picture.xmp
    image.save(content, kind, **_OPTIONS[kind], **{k: v for k, v in details.items() if v})
    return content.getvalue()


def described(picture: Picture, info: dict[Any, Any]) -> Picture:
    """The picture upright, with the metadata that Pillow found."""
    block, orientation = exif.cleaned(info.get("exif"))
    packet, second = xmp.cleaned(info.get("xmp"))
    across, down = map(float, info.get("dpi", (0, 0)))
    dpi = (across, down) if across > 0 and down > 0 else None
    icc = info.get("icc_profile")
    is_srgb = picture.is_srgb or says_srgb(icc)
    picture = replace(picture, icc=icc, exif=block, xmp=packet, dpi=dpi, is_srgb=is_srgb)
    return picture.upright(orientation or second or 1)


def _working_mode(image: Image.Image) -> str:
    if image.mode == "P":
        return "RGBA" if image.has_transparency_data else "RGB"
    return "L" if image.mode == "1" else image.mode
