"""WebDataset shards, through tarfile. A member's name is only ever a name, and never a path."""

import copy
import io
import tarfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from torchdr.files import contents, limits
from torchdr.files.formats import registry
from torchdr.files.images import advice_on

_COMPRESSIONS = {".tgz": "gz", ".gz": "gz", ".bz2": "bz2", ".xz": "xz"}


class Contents:
    """Which members are pictures. All after the first dot of a name says what a member is."""

    def __init__(self, path: Path, patterns: Sequence[str] | None, max_pixels: int | None) -> None:
        names = [member.name for member, _ in members(path, max_pixels) if member.isreg()]
        kinds = {name: name.rpartition("/")[2].partition(".")[2] for name in names}
        self.dropped = [name for name in names if contents.is_preview(kinds[name])]
        suffixes = {name: _suffix(name) for name in kinds.keys() - self.dropped}
        candidates = [name for name in kinds if suffixes.get(name)]
        if patterns:
            pictures = [
                a for a in candidates if any(contents.matches(b, patterns) for b in (a, kinds[a]))
            ]
        else:
            plain = [
                a
                for a in candidates
                if "." not in kinds[a] or contents.is_named_image(kinds[a].rpartition(".")[0])
            ]
            # Beside a photograph, an array holds its boxes, its pose or its embedding.
            pictures = [name for name in plain if suffixes[name] != ".npy"] or plain
            samples = Counter(name.removesuffix(kinds[name]) for name in pictures)
            if candidates and max(samples.values(), default=0) != 1:
                raise contents.unknown_images(sorted({f"*.{kinds[name]}" for name in candidates}))
        self.suffixes = {name: suffixes[name] for name in pictures}
        """That of each picture."""
        others = (name for name in suffixes if name not in self.suffixes)
        self.copied = sorted({f"*.{kinds[a]}" for a in others if suffixes[a] or advice_on(Path(a))})


def _suffix(name: str) -> str:
    """That of a picture, if it names one. A hidden file is none."""
    found = registry.by_name(name)
    if not found or found.holds != "pages" or name.rpartition("/")[2].startswith("."):
        return ""
    return next(each for each in found.suffixes if name.lower().endswith(each))


def members(
    path: Path, max_pixels: int | None
) -> Iterator[tuple[tarfile.TarInfo, IO[bytes] | None]]:
    """Each with its content, which lasts until the next."""
    try:
        with tarfile.open(path) as first:
            size, stored = 0, path.stat().st_size
            for shard in _joined(first):
                for member in shard:
                    limits.check_unpacked(size := size + member.size, stored, max_pixels)
                    yield member, shard.extractfile(member) if member.isreg() else None
    except (tarfile.TarError, EOFError, ValueError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _joined(shard: Any) -> Iterator[tarfile.TarFile]:
    """This archive and any that follow it, as after `cat`. Each must be read before the next."""
    file, end = shard.fileobj, bytes(tarfile.BLOCKSIZE)
    while True:
        yield shard
        file.seek(shard.offset)
        # tarfile takes a cut between two members for the end, which is a block of zeros.
        if file.read(len(end)) != end:
            raise tarfile.ReadError("it is cut short, or damaged")
        while (block := file.read(len(end))) == end:
            pass
        if not any(block):
            return
        file.seek(-len(block), io.SEEK_CUR)
        shard = tarfile.TarFile(fileobj=file)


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
