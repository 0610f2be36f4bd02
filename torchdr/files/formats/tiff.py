"""TIFF of any depth, compression and number of pages, through tifffile."""

import io
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchdr.files.formats import exif
from torchdr.files.picture import Colours, Picture

_COLOURS: dict[int, tuple[Colours, int]] = {
    PHOTOMETRIC.MINISBLACK: ("grey", 1),
    PHOTOMETRIC.MINISWHITE: ("inverted grey", 1),
    PHOTOMETRIC.RGB: ("rgb", 3),
    PHOTOMETRIC.SEPARATED: ("cmyk", 4),
}
_PHOTOMETRIC = {colours: code for code, (colours, _) in _COLOURS.items()}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_LARGEST_CLASSIC_FILE = 2**31


def shapes(kind: str, path: Path) -> list[tuple[int, int, int]]:
    with tifffile.TiffFile(path) as file:
        return [
            (p.imagelength * p.imagedepth, p.imagewidth, p.samplesperpixel) for p in _pages(file)
        ]


def decode(kind: str, path: Path) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        return [_picture(page, _exif_block(path, page)) for page in _pages(file)]


def encode(kind: str, pictures: list[Picture]) -> bytes:
    content = io.BytesIO()
    big = sum(picture.samples.nbytes for picture in pictures) > _LARGEST_CLASSIC_FILE
    with tifffile.TiffWriter(content, bigtiff=big, byteorder="<") as writer:
        for picture in pictures:
            samples = picture.samples
            writer.write(
                samples[..., 0] if samples.shape[2] == 1 else samples, **_options(picture, big)
            )
    if not big:
        _append_sub_directories(content, pictures)
    return content.getvalue()


def _pages(file: tifffile.TiffFile) -> list[tifffile.TiffPage]:
    pages = [page.aspage() for page in file.pages]
    if file.is_imagej and (file.imagej_metadata or {}).get("images", 1) > len(pages):
        raise ValueError("it is an ImageJ stack without page directories; save it as BigTIFF")
    # Thumbnails and the lower levels of a pyramid are not pages of the document.
    if not (pages := [page for page in pages if not page.is_reduced] or pages):
        raise ValueError("it has no pages")
    return pages


def _picture(page: tifffile.TiffPage, block: bytes | None) -> Picture:
    if page.imagedepth > 1:
        raise ValueError("it is a tiled volume; save it with one page for each slice")
    samples = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, -1)
    samples = samples.reshape(page.imagelength, page.imagewidth, -1)
    photometric: int = page.photometric
    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        samples, photometric = (
            palette.astype(np.uint8)[samples[..., 0].astype(int)],
            PHOTOMETRIC.RGB,
        )
    elif page.bitspersample in range(1, 8):
        samples = samples.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    if photometric == PHOTOMETRIC.YCBCR and page.compression in (
        COMPRESSION.JPEG,
        COMPRESSION.OJPEG,
    ):
        photometric = PHOTOMETRIC.RGB
    if photometric not in _COLOURS or samples.dtype.kind not in "uif":
        raise ValueError(
            f"{PHOTOMETRIC(photometric).name} TIFF of {samples.dtype} is not supported"
        )
    colours, count = _COLOURS[photometric]
    alpha = samples.shape[2] - count
    if count == 1 and alpha and page.extrasamples[-1:] in ((), (EXTRASAMPLE.UNSPECIFIED,)):
        colours, alpha = "bands", 0
    unit = _UNITS_PER_INCH.get(page.resolutionunit)
    resolution = (
        page.resolution if "XResolution" in page.tags and min(page.resolution) > 0 else None
    )
    return Picture(
        samples.astype(samples.dtype.newbyteorder("="), copy=False),
        colours,
        alpha,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        icc=page.iccprofile,
        exif=block,
        dpi=(resolution[0] * unit, resolution[1] * unit) if resolution and unit else None,
        # ImageJ keeps its calibration in a resolution without a unit.
        native={"tiff": None if unit else resolution},
    ).upright(int(page.tags.valueof("Orientation", 1)))


def _exif_block(path: Path, page: tifffile.TiffPage) -> bytes | None:
    kept = Image.Exif()
    for code in exif.DESCRIPTIVE:
        if isinstance(text := page.tags.valueof(code), str) and text:
            kept[code] = text.encode()
    if codes := [code for code in exif.SUB_DIRECTORIES if code in page.tags]:
        with path.open("rb") as file:
            found = Image.Exif()
            found.bigtiff, found.endian = page.parent.is_bigtiff, page.parent.byteorder
            found.load_from_fp(file, page.offset)
            for pointer in codes:
                kept[pointer] = _without_pointers(found.get_ifd(pointer))
    return kept.tobytes() if kept else None


def _options(picture: Picture, big: bool) -> dict[str, Any]:
    tags = exif.parse(picture.exif)
    # Pillow reads tags as Latin-1, so encoding them that way gives back their bytes.
    texts = {
        c: tags[c].encode("latin-1", "replace")
        for c in exif.DESCRIPTIVE
        if isinstance(tags.get(c), str)
    }
    # tifffile will not write these pointers, so a neighbouring code holds the place of each.
    pointers = [
        (code + 1, "I", 1, 0, False) for code in exif.SUB_DIRECTORIES if code in tags and not big
    ]
    alpha = EXTRASAMPLE.ASSOCALPHA if picture.premultiplied else EXTRASAMPLE.UNASSALPHA
    others = picture.channels - 1 if picture.colours == "bands" else max(picture.alpha - 1, 0)
    return {
        "photometric": _PHOTOMETRIC.get(picture.colours, PHOTOMETRIC.MINISBLACK),
        "planarconfig": "contig" if picture.samples.shape[2] > 1 else None,
        "extrasamples": [alpha] * min(picture.alpha, 1) + [EXTRASAMPLE.UNSPECIFIED] * others,
        "compression": "zlib",
        "predictor": picture.samples.dtype in (np.uint8, np.uint16),
        "iccprofile": picture.icc,
        "resolution": picture.dpi or (picture.native or {}).get("tiff"),
        "resolutionunit": "inch" if picture.dpi else "none",
        "description": texts.pop(ExifTags.Base.ImageDescription, None),
        "software": texts.pop(ExifTags.Base.Software, False),
        "extratags": [(code, "s", 0, text, False) for code, text in texts.items()] + pointers,
        "metadata": None,
    }


def _append_sub_directories(content: io.BytesIO, pictures: list[Picture]) -> None:
    content.seek(0)
    with tifffile.TiffFile(content) as file:
        places = [
            (picture, code, page.aspage().tags[code + 1].offset)
            for picture, page in zip(pictures, file.pages, strict=True)
            for code in exif.SUB_DIRECTORIES
            if code + 1 in page.aspage().tags
        ]
    for picture, code, place in places:
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=code)
        directory.update(_without_pointers(exif.parse(picture.exif).get_ifd(code)))
        content.write(b"\0" * (content.seek(0, io.SEEK_END) % 2))
        start = content.tell()
        content.write(directory.tobytes(start))
        content.seek(place)
        content.write(struct.pack("<HHII", code, 4, 1, start))


def _without_pointers(tags: dict[int, Any]) -> dict[int, Any]:
    return {code: value for code, value in tags.items() if code != ExifTags.IFD.Interop}
