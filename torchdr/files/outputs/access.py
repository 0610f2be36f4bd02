"""Who may read a result: nobody who could not read what it was made from."""

import os
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self

from torchdr.files.outputs.stamps import files_in


class Readers(NamedTuple):
    """Those beside the owner."""

    others: bool = True
    group: int | None = None
    """A group that may read, even if others may not."""

    @classmethod
    def of(cls, paths: Iterable[Path], seen_from: Path) -> Self:
        """The folders above them count too, but for those that `seen_from` lies in as well."""
        readers, shared = cls(), set(Path(os.path.realpath(seen_from)).parents)
        for path in (Path(os.path.realpath(each)) for each in paths):
            folders = {path, *path.parents} - shared
            for each in (*filter(Path.is_dir, folders), *filter(Path.exists, files_in(path))):
                status = each.stat()
                bit = stat.S_IXOTH if each.is_dir() else stat.S_IROTH
                group = status.st_gid if status.st_mode & bit << 3 else None
                readers = readers.shared_with(cls(bool(status.st_mode & bit), group))
        return readers

    def shared_with(self, other: Self) -> Self:
        if self.others:
            return other
        if other.others or other == self:
            return self
        return self._replace(group=None)

    def restrict(self, path: Path) -> None:
        """Take away the permissions of everybody else, from all that is in it too."""
        if self.others:
            return
        for each in (path, *path.rglob("*")):
            status = each.stat()
            denied = stat.S_IRWXO if status.st_gid == self.group else stat.S_IRWXO | stat.S_IRWXG
            if status.st_mode & denied:
                each.chmod(stat.S_IMODE(status.st_mode) & ~denied)
