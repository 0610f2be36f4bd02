"""WebDataset shards, through tarfile. A member's name is only ever a name, and never a path."""

import copy
import io
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from torchdr.files import contents, limits
from torchdr.files.formats import registry

_COMPRESSIONS = {".tgz": "gz", ".gz": "gz", ".bz2": "bz2", ".xz": "xz"}


def members(
    path: Path, max_pixels: int | None
) -> Iterator[tuple[tarfile.TarInfo, IO[bytes] | None]]:
    """Each with its content, which lasts until the next."""
    try:
        with tarfile.open(path) as shard:
            size, stored = 0, path.stat().st_size
            for member in shard:
                limits.check_unpacked(size := size + member.size, stored, max_pixels)
                yield member, shard.extractfile(member) if member.isreg() else None
            shard.fileobj.seek(shard.offset)
            # tarfile takes a cut between two members for the end, which is a block of zeros.
            if shard.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it is cut short, or damaged")
    except (tarfile.TarError, EOFError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def is_preview(member: tarfile.TarInfo) -> bool:
    return contents.is_preview(member.name.rpartition("/")[2].partition(".")[2])


def image_suffix(member: tarfile.TarInfo) -> str | None:
    """By WebDataset's rule, all after the first dot says what a member is, as in 7.mask.png."""
    key, _, kind = member.name.rpartition("/")[2].partition(".")
    found = registry.by_name(member.name)
    if (
        not (member.isreg() and key and found)
        or found.holds != "pages"
        or contents.is_ruled_out(kind)
    ):
        return None
    return next(each for each in found.suffixes if member.name.lower().endswith(each))


@contextmanager
def writing(path: Path, name: str) -> Iterator[tarfile.TarFile]:
    """With the compression that the final `name` asks for."""
    mode: Any = f"w:{_COMPRESSIONS.get(Path(name).suffix.lower(), '')}"
    with tarfile.open(path, mode) as shard:
        yield shard


def add(shard: tarfile.TarFile, member: tarfile.TarInfo, content: bytes | IO[bytes] | None) -> None:
    member = copy.copy(member)
    if isinstance(content, bytes):
        member.size, content = len(content), io.BytesIO(content)
    if member.isreg():
        member.type = tarfile.REGTYPE
        stale = ("size", "GNU.sparse")
        member.pax_headers = {
            k: v for k, v in member.pax_headers.items() if not k.startswith(stale)
        }
    shard.addfile(member, content)
