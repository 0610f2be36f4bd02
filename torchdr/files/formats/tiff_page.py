"""One directory of a TIFF file: its samples, its colours and its tags."""

import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchdr.files.formats import exif, xmp
from torchdr.files.picture import Colours, Picture, says_srgb

_COLOURS: dict[int, tuple[Colours, int]] = {
    PHOTOMETRIC.MINISBLACK: ("grey", 1),
    PHOTOMETRIC.MINISWHITE: ("inverted grey", 1),
    PHOTOMETRIC.MASK: ("grey", 1),
    PHOTOMETRIC.RGB: ("rgb", 3),
    PHOTOMETRIC.SEPARATED: ("cmyk", 4),
}
_PHOTOMETRIC = {colours: code for code, (colours, _) in reversed(_COLOURS.items())}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_XMP = 700
_IMAGEJ_TAGS, _GEO_TAGS = (50838, 50839), (33550, 33920, 33922, 34264, 34735, 34736, 50844)
# Beside text, these are known to hold no offsets into the file, so they can be copied.
_PORTABLE_TAGS = (286, 287, 297, 301, 318, 319, 33723, *_IMAGEJ_TAGS, *_GEO_TAGS)
# Those from here on are makers' and applications' own.
_FIRST_PRIVATE_TAG, _FIRST_USER_TAG = 32768, 65000
# tifffile repeats a tag only if it is given by name.
_SECOND_DESCRIPTION = {270: "ImageDescription"}


def read(
    path: Path, page: tifffile.TiffPage, frames: Iterable[np.ndarray] | None, keeps_indices: bool
) -> Iterator[Picture]:
    """The page's picture, or one for each of the `frames` that it stands for."""
    if page.imagedepth > 1:
        raise ValueError("it is a tiled volume; save it with one page for each slice")
    if (nodata := _nodata(page)) is not None and page.dtype is not None and page.dtype.kind == "f":
        with np.errstate(over="ignore"):  # For the tiles that a sparse file leaves out.
            page.nodata = page.dtype.type(nodata)
    block = _exif_block(path, page)
    for stored in [page.asarray()] if frames is None else frames:
        picture = _picture(page, stored.reshape(page.shaped), block, keeps_indices)
        yield replace(picture, notes=tuple(_notes(page, picture)))


def _notes(page: tifffile.TiffPage, picture: Picture) -> Iterator[str]:
    if (count := picture.alpha - picture.has_transparency) > 0:
        yield f"{count} extra samples of no stated meaning were copied"
    if picture.top:
        yield f"its {page.bitspersample} bits are stored in 16, with white at {picture.top:g}"
    rewritten = (34675, *exif.SUB_DIRECTORIES)
    private = [a for a in page.tags if a.code >= _FIRST_PRIVATE_TAG and a.code not in rewritten]
    is_turned = _orientation(page) != 1
    if dropped := [tag.name for tag in private if is_turned or not _is_portable(tag)]:
        yield f"tags that would not hold in a new file were dropped: {', '.join(dropped)}"


def _is_portable(tag: tifffile.TiffTag) -> bool:
    is_text = tag.dtype == tifffile.DATATYPE.ASCII and tag.code != _XMP
    return is_text or tag.code in _PORTABLE_TAGS or tag.code >= _FIRST_USER_TAG


def own_options(page: tifffile.TiffPage, picture: Picture) -> dict[str, Any]:
    """The arguments of `TiffWriter.write` that store this picture as the page stored it."""
    options: dict[str, Any] = {"subfiletype": page.subfiletype or None}
    options["subifds"] = len(page.subifds or ())
    found = picture.samples
    is_as_stored = found.shape == (page.imagelength, page.imagewidth, page.samplesperpixel)
    if page.parent.is_ome and not (is_as_stored and found.dtype == page.dtype):
        raise ValueError(
            "it is an OME-TIFF of one bit or with turned pages, which is not supported"
        )
    if not is_as_stored:
        return options | ({"description": None} if page.shaped_description else {})
    if page.planarconfig == tifffile.PLANARCONFIG.SEPARATE and page.samplesperpixel > 1:
        options["planarconfig"] = "separate"
    if page.is_tiled:
        options["tile"] = (page.tilelength, page.tilewidth)
    if page.colormap is not None and picture.colours != "rgb":
        options |= {"colormap": page.colormap, "photometric": page.photometric}
    if _orientation(page) != 1:
        return options
    if "XResolution" in page.tags and min(page.resolution) > 0:
        fractions = tuple(page.tags.valueof(f"{axis}Resolution") for axis in "XY")
        options |= {"resolution": fractions, "resolutionunit": page.resolutionunit}
    # The first tag of each descriptive kind travels with the picture's EXIF block.
    travelling = [page.tags.get(code) for code in exif.DESCRIPTIVE]
    options["extratags"] = [
        (_SECOND_DESCRIPTION.get(tag.code, tag.code), *tag.astuple()[1:4], True)
        for tag in page.tags
        if tag not in travelling and _is_portable(tag)
    ]
    return options


def write(
    writer: tifffile.TiffWriter, pictures: list[Picture], own: dict[str, Any], with_exif: bool
) -> None:
    """Write one directory. Several pictures make a truncated stack, which cannot be compressed."""
    plain = _options(pictures[0], with_exif)
    options = plain | own | {"extratags": plain["extratags"] + own.get("extratags", [])}
    layout, planes = options["planarconfig"], [picture.samples for picture in pictures]
    planes = [
        np.moveaxis(a, 2, 0) if layout == "separate" else a if layout else a[..., 0] for a in planes
    ]
    if planes[0].dtype.kind == "f" and options.pop("colormap", None) is not None:
        options["photometric"] = PHOTOMETRIC.MINISBLACK
    if (options.get("subfiletype") or 0) & tifffile.FILETYPE.MASK:
        planes, options = [planes[0] != 0], options | {"photometric": "mask", "predictor": None}
    if len(planes) == 1:
        writer.write(planes[0], **options)
        return
    options |= {"compression": None, "predictor": None, "truncate": True}
    writer.write(
        iter(planes), shape=(len(planes), *planes[0].shape), dtype=planes[0].dtype, **options
    )


def _picture(
    page: tifffile.TiffPage, stored: np.ndarray, block: bytes | None, keeps_indices: bool
) -> Picture:
    samples = np.moveaxis(stored[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    photometric: int = page.photometric
    if photometric == PHOTOMETRIC.PALETTE and keeps_indices and page.bitspersample >= 8:
        photometric = PHOTOMETRIC.MINISBLACK
    elif photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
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
        has_transparency=page.extrasamples[:1]
        in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,)),
        nodata=_nodata(page),
        top=2.0**page.bitspersample - 1
        if page.bitspersample in range(9, 16) and samples.dtype == "u2"
        else None,
        icc=page.iccprofile,
        is_srgb=says_srgb(page.iccprofile),
        exif=block,
        xmp=xmp.cleaned(page.tags.valueof(_XMP))[0],
        dpi=(resolution[0] * unit, resolution[1] * unit) if resolution and unit else None,
    ).upright(_orientation(page))


def _orientation(page: tifffile.TiffPage) -> int:
    return int(page.tags.valueof("Orientation") or xmp.cleaned(page.tags.valueof(_XMP))[1] or 1)


def _nodata(page: tifffile.TiffPage) -> float | None:
    """GDAL's tag. Tifffile's own reading of it gives 0 where there is none."""
    try:
        return float(page.tags.valueof("GDAL_NODATA").strip().replace(",", "."))
    except (AttributeError, ValueError):
        return None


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
                kept[pointer] = exif.portable(found.get_ifd(pointer))
    return kept.tobytes() if kept else None


def _options(picture: Picture, with_exif: bool) -> dict[str, Any]:
    tags = exif.parse(picture.exif)
    # Pillow reads tags as Latin-1, so encoding them that way gives back their bytes.
    texts = {
        c: tags[c].encode("latin-1", "replace")
        for c in exif.DESCRIPTIVE
        if isinstance(tags.get(c), str)
    }
    # tifffile will not write these pointers, so a neighbouring code holds the place of each.
    pointers: list[tuple[Any, ...]] = [
        (code + 1, "I", 1, 0, False) for code in exif.SUB_DIRECTORIES if code in tags and with_exif
    ]
    if picture.top and picture.has_white:
        pointers.append((281, "H", 1, int(picture.top), False))  # MaxSampleValue.
    if picture.xmp:
        pointers.append((_XMP, "B", len(picture.xmp), picture.xmp, True))
    alpha = EXTRASAMPLE.ASSOCALPHA if picture.premultiplied else EXTRASAMPLE.UNASSALPHA
    alpha = alpha if picture.has_transparency else EXTRASAMPLE.UNSPECIFIED
    others = picture.channels - 1 if picture.colours == "bands" else max(picture.alpha - 1, 0)
    return {
        "photometric": _PHOTOMETRIC.get(picture.colours, PHOTOMETRIC.MINISBLACK),
        "planarconfig": "contig" if picture.samples.shape[2] > 1 else None,
        "extrasamples": [alpha] * min(picture.alpha, 1) + [EXTRASAMPLE.UNSPECIFIED] * others,
        "compression": "zlib",
        "predictor": picture.samples.dtype in (np.uint8, np.uint16),
        "iccprofile": picture.icc,
        "resolution": picture.dpi,
        "resolutionunit": "inch" if picture.dpi else "none",
        "description": texts.pop(ExifTags.Base.ImageDescription, None),
        "software": texts.pop(ExifTags.Base.Software, False),
        "extratags": [(code, "s", 0, text, False) for code, text in texts.items()] + pointers,
        "metadata": None,
    }


def append_exif(content: IO[bytes], pictures: list[Picture]) -> None:
    """Add the EXIF and GPS directories to a finished file, which has one page for each picture."""
    content.seek(0)
    with tifffile.TiffFile(content) as file:
        order = file.byteorder
        places = [
            (picture, code, page.aspage().tags[code + 1].offset)
            for picture, page in zip(pictures, file.pages, strict=True)
            for code in exif.SUB_DIRECTORIES
            if code + 1 in page.aspage().tags
        ]
    for picture, code, place in places:
        directory = TiffImagePlugin.ImageFileDirectory_v2(
            prefix=b"II" if order == "<" else b"MM", group=code
        )
        directory.update(exif.portable(exif.parse(picture.exif).get_ifd(code)))
        content.write(b"\0" * (content.seek(0, os.SEEK_END) % 2))
        start = content.tell()
        content.write(directory.tobytes(start))
        content.seek(place)
        content.write(struct.pack(f"{order}HHII", code, 4, 1, start))
