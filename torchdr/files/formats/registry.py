"""Every format that is read, in one record each."""

import importlib
import math
import re
from typing import Any, Literal, NamedTuple


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None
    """A pattern for the start of its files."""
    module: str
    """In `torchdr.files`. What it must define depends on `holds`."""
    holds: Literal["pages", "acquisitions", "arrays", "files"] = "pages"
    """Pages need `shapes`, `decode` and, to be written, `encode`. Acquisitions become OME-TIFF, by
    `shapes` and `convert`. Arrays need a `Container`. Files are the members of a shard."""
    becomes: str | None = None
    """The suffix of its results, if it is only read."""
    largest_side: float = math.inf

    @property
    def code(self) -> Any:
        return importlib.import_module(f"torchdr.files.{self.module}")

    @property
    def is_container(self) -> bool:
        return self.holds in ("arrays", "files")


_TIFFS = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".btiff", ".lsm")
_JPEGS = (".jpg", ".jpeg", ".jpe", ".jfif")
_BRAND = rb"....ftyp(....){0,12}?"
_MICROSCOPE: tuple[Any, ...] = ("formats.microscopes", "acquisitions", ".ome.tif")

FORMATS = (
    Format("png", (".png",), rb"\x89PNG\r\n\x1a\n", "formats.png"),
    Format("jpeg", _JPEGS, rb"\xff\xd8\xff", "formats.pillow", largest_side=65_500),
    Format("tiff", _TIFFS, rb"II[*+]\0|MM\0[*+]", "formats.tiff"),
    Format("fits", (".fits", ".fit", ".fts"), rb"SIMPLE  =", "formats.fits"),
    Format("avif", (".avif",), _BRAND + b"avi[fs]", "formats.avif", becomes=".png"),
    Format(
        "heic", (".heic", ".heif", ".hif"), _BRAND + b"(hei|mif1)", "formats.heic", becomes=".png"
    ),
    Format("bmp", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", "formats.pillow"),
    Format("webp", (".webp",), rb"RIFF....WEBP", "formats.pillow", largest_side=16_383),
    Format("npy", (".npy",), rb"\x93NUMPY", "formats.npy"),
    Format("nd2", (".nd2",), rb"\xda\xce\xbe\x0a", *_MICROSCOPE),
    Format("czi", (".czi",), rb"ZISRAWFILE", *_MICROSCOPE),
    Format("lif", (".lif",), rb"p\0\0\0....\*", *_MICROSCOPE),
    Format("zarr", (".zarr",), None, "containers.zarr", "arrays"),
    Format("hdf5", (".h5", ".hdf5", ".hdf", ".he5"), None, "containers.hdf5", "arrays"),
    Format(
        "tar", (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz"), None, "containers.shard", "files"
    ),
)


def by_name(name: str) -> Format | None:
    return next((each for each in FORMATS if name.lower().endswith(each.suffixes)), None)


def by_content(start: bytes) -> Format | None:
    return next(
        (a for a in FORMATS if a.signature and re.match(a.signature, start, re.DOTALL)), None
    )
