"""Finding, reading and writing image files. A file's format is told by its content."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from torchdr.core.memory import lacks_memory
from torchdr.files.atomic import write_atomically
from torchdr.files.formats import avif, fits, heic, npy, pillow, png, tiff
from torchdr.files.picture import Picture

MAX_PIXELS = 500_000_000
"""The most pixels in one file, over all its pages, unless the caller allows more."""

SUFFIXES = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".jpe": "jpeg",
    ".jfif": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    **dict.fromkeys((".btf", ".tf2", ".tf8", ".btiff", ".lsm"), "tiff"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
    **dict.fromkeys((".heic", ".heif", ".hif"), "heic"),
    ".avif": "avif",
    ".bmp": "bmp",
    ".webp": "webp",
    ".npy": "npy",
}
_SIGNATURES = {
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "bmp": (b"BM",),
    "webp": (b"RIFF",),
    "npy": (b"\x93NUMPY",),
    "fits": (b"SIMPLE  =",),
}
_LARGEST_SIDE = {"jpeg": 65_500, "webp": 16_383}
_ONLY_READ = ("avif", "heic")
# Other files that hold images, and what to do with them.
_ADVICE = {
    "a camera's raw file; develop it to a 16-bit TIFF first, as darktable does": (
        ".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf .raw "
        ".rw2 .rwl .sr2 .srf .srw .x3f"
    ),
    "a microscope's own format; convert it to OME-TIFF, as Bio-Formats does": (
        ".czi .dm3 .dm4 .dv .ics .ims .lif .mrc .nd2 .ndpi .oib .oif .oir .stk .svs .vsi .zvi"
    ),
    "a medical format; export it as TIFF or NPY": ".dcm .dicom .mha .nii .nii.gz .nrrd",
    "compressed; unpack it first": ".fits.gz .fit.gz .fts.gz .fz .tif.gz .tiff.gz",
    "in a format that is not read; convert it to PNG or TIFF": (
        ".apng .dds .exr .gif .hdr .ico .j2k .jp2 .jpf .jpx .jxl .jxr .mpo .pam .pbm .pcx .pfm "
        ".pgm .pnm .ppm .psb .psd .qoi .sgi .tga .xcf .xisf"
    ),
}
_CODECS: dict[str, ModuleType] = {"png": png, "tiff": tiff, "npy": npy, "fits": fits}
_CODECS |= {"avif": avif, "heic": heic}


class Header(NamedTuple):
    kind: str
    shapes: list[tuple[int, int, int]]
    """The stored height, width and channels of each page."""

    @property
    def pixels(self) -> int:
        return sum(height * width for height, width, _ in self.shapes)

    def lossless_suffix(self, suffix: str) -> str:
        """The file's own `suffix`, if its format can hold the result without loss."""
        channels = self.shapes[0][2]
        if self.kind == "jpeg":
            return ".tif" if channels == 4 else ".png"
        if (self.kind == "bmp" and channels == 4) or self.kind in _ONLY_READ:
            return ".png"
        if suffix.lower() == ".lsm":  # The result is a plain TIFF.
            return ".tif"
        if SUFFIXES.get(suffix.lower()) == self.kind:
            return suffix
        return next(each for each, kind in SUFFIXES.items() if kind == self.kind)


def find_images(
    folder: Path,
    *,
    skip: Iterable[Path] = (),
    on_error: Callable[[OSError], None] | None = None,
    on_other: Callable[[Path, str], None] | None = None,
) -> list[Path]:
    """The image files under `folder`, sorted, apart from hidden ones and those in `skip`.

    `on_other` is told of each file that looks like an image but cannot be read, and why.
    """
    found, skipped = [], {path.resolve() for path in skip}
    seen = skipped - {folder.resolve()}
    for parent, folders, names in os.walk(folder, onerror=on_error, followlinks=True):
        real = Path(parent).resolve()
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        visible = (
            name for name in names if not name.startswith(".") and real / name not in skipped
        )
        for path in sorted(Path(parent, name) for name in visible):
            if path.suffix.lower() in SUFFIXES:
                found.append(path)
            elif on_other and (advice := _advice_on(path) or _advice_by_content(path)):
                on_other(path, advice)
    return sorted(found)


def read_header(path: Path, max_pixels: int = MAX_PIXELS) -> Header:
    """The format and sizes, without decoding any pixel."""
    with _explained(path):
        if path.exists() and not path.is_file():
            raise ValueError("it is not a regular file")
        # Many raw files are TIFFs inside, whose first page is a small preview.
        kind = _kind_by_content(path)
        if (advice := _advice_on(path)) and (kind is None or (kind == "tiff" and "raw" in advice)):
            raise ValueError(advice)
        if kind is None:
            known = "PNG, JPEG, TIFF, BMP, WebP, AVIF, HEIC, FITS or NPY"
            raise ValueError(f"it is not {known}" if path.stat().st_size else "it is empty")
        header = Header(kind, _CODECS.get(kind, pillow).shapes(kind, path))
        if header.pixels > max_pixels:
            raise ValueError(
                f"it has {header.pixels:,} pixels, over the limit of {max_pixels:,}; "
                "raise the limit with --max-pixels"
            )
        return header


def read_image(path: Path, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """The pages of a file, upright and at their stored depth."""
    kind = read_header(path, max_pixels).kind
    with _explained(path):
        pictures: list[Picture] = _CODECS.get(kind, pillow).decode(kind, path)
        return pictures


def encode_image(
    pictures: list[Picture], path: Path, names: Mapping[str, str] | None = None
) -> bytes:
    """The content of the file `path`. `names` has the new names of the other files of its set."""
    kind = kind_of_suffix(path.suffix)
    pictures = tiff.named(pictures, path.name, names or {}) if kind == "tiff" else pictures
    content: bytes = _CODECS.get(kind, pillow).encode(kind, pictures)
    return content


def write_image(path: Path, pictures: list[Picture]) -> None:
    """Write atomically, in the format of the suffix. What that cannot hold is an error."""
    write_atomically(path, encode_image(pictures, path))


def check_holds(pictures: list[Picture], suffix: str) -> None:
    """Raise now what writing the result would raise later, by writing a corner of two pages."""
    kind = kind_of_suffix(suffix)
    if max(pictures[0].samples.shape[:2]) > (most := _LARGEST_SIDE.get(kind, math.inf)):
        raise ValueError(
            f"{kind.upper()} cannot hold a side of more than {most:,} pixels; use TIFF"
        )
    kinds = {(each.samples.shape, each.samples.dtype): each for each in pictures}
    if kind == "tiff" or (kind == "fits" and "fits" in (pictures[0].native or {})):
        return
    pages = [*kinds.values(), *pictures[1:2]]
    corners = [
        replace(each, samples=each.samples[: 1 + i * (i < len(kinds)), :1].copy(), native=None)
        for i, each in enumerate(pages)
    ]
    _CODECS.get(kind, pillow).encode(kind, corners)


def kind_of_suffix(suffix: str) -> str:
    """The format to write."""
    writable = [
        each for each, kind in SUFFIXES.items() if kind not in _ONLY_READ and each != ".lsm"
    ]
    if suffix.lower() not in writable:
        raise ValueError(f"cannot write {suffix!r} files; use one of {', '.join(writable)}")
    return SUFFIXES[suffix.lower()]


def _kind_by_content(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(64)
    if start[4:8] == b"ftyp":
        brands = start[8 : int.from_bytes(start[:4])]
        return (
            "avif"
            if b"avi" in brands
            else "heic"
            if b"hei" in brands or b"mif1" in brands
            else None
        )
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)


def _advice_on(path: Path) -> str | None:
    name = path.name.lower()
    found = (advice for advice, ends in _ADVICE.items() if name.endswith(tuple(ends.split())))
    return next((f"it is {advice}" for advice in found), None)


def _advice_by_content(path: Path) -> str | None:
    """The marks of BMP and WebP are too short to go by alone."""
    try:
        kind = _kind_by_content(path) if path.is_file() else None
    except OSError:
        return None
    if kind in (None, "bmp", "webp"):
        return None
    return f"it holds {str(kind).upper()} under another suffix; rename it, or name it as an input"


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Codecs raise many kinds of exception on a damaged file."""
    try:
        yield
    except Exception as error:
        if lacks_memory(error):
            raise MemoryError from error
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise ValueError(f"cannot read {path}: {cause}") from error
