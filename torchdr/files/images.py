"""Finding, reading and writing image files. A file's format is told by its content."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from torchdr.files.atomic import write_atomically
from torchdr.files.formats import npy, pillow, png, tiff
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
}
_CODECS: dict[str, ModuleType] = {"png": png, "tiff": tiff, "npy": npy}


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
        if self.kind == "bmp" and channels == 4:
            return ".png"
        if SUFFIXES.get(suffix.lower()) == self.kind:
            return suffix
        return next(each for each, kind in SUFFIXES.items() if kind == self.kind)


def find_images(
    folder: Path, *, skip: Iterable[Path] = (), on_error: Callable[[OSError], None] | None = None
) -> list[Path]:
    """The image files under `folder`, sorted, apart from hidden ones and those in `skip`."""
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
        found += [Path(parent, name) for name in visible if Path(name).suffix.lower() in SUFFIXES]
    return sorted(found)


def read_header(path: Path, max_pixels: int = MAX_PIXELS) -> Header:
    """The format and sizes, without decoding any pixel."""
    with _explained(path):
        if path.exists() and not path.is_file():
            raise ValueError("it is not a regular file")
        with path.open("rb") as file:
            start = file.read(8)
        kind = next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)
        if kind is None:
            raise ValueError(
                "it is not PNG, JPEG, TIFF, BMP, WebP or NPY" if start else "it is empty"
            )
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


def encode_image(pictures: list[Picture], suffix: str) -> bytes:
    kind = kind_of_suffix(suffix)
    content: bytes = _CODECS.get(kind, pillow).encode(kind, pictures)
    return content


def write_image(path: Path, pictures: list[Picture]) -> None:
    """Write atomically, in the format of the suffix. What that cannot hold is an error."""
    write_atomically(path, encode_image(pictures, path.suffix))


def kind_of_suffix(suffix: str) -> str:
    if suffix.lower() not in SUFFIXES:
        raise ValueError(f"cannot write {suffix!r} files; use one of {', '.join(SUFFIXES)}")
    return SUFFIXES[suffix.lower()]


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Codecs raise many kinds of exception on a damaged file."""
    try:
        yield
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise ValueError(f"cannot read {path}: {cause}") from error
