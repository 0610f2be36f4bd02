"""The files that a run reads, which nothing may replace or change."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path

from torchdr.files.outputs.stamps import files_in

_Identity = tuple[int, int]


class Inputs:
    def __init__(self, paths: Iterable[Path]) -> None:
        self.own: dict[_Identity | None, Path] = {}
        self.above: dict[_Identity | None, Path] = {}
        """The folders that hold an input, or a link to one."""
        self.identity = functools.cache(_identity)
        for path in paths:
            self._add(path)
            # A store's chunks may be links to files elsewhere.
            for link in filter(Path.is_symlink, files_in(path)):
                self._add(link)

    def check(self, path: Path) -> None:
        """Refuse a path that is an input, holds one or lies in one, under whatever name."""
        identity = _identity(path)
        if identity and (found := self.own.get(identity) or self.above.get(identity)):
            raise ValueError(f"{path} would overwrite an input, {found}; choose another output")
        for folder in Path(os.path.realpath(path.parent), path.name).parents:
            if folder.is_dir() and (found := self.own.get(self.identity(folder))):
                raise ValueError(f"{path} lies inside an input, {found}; choose another output")

    def _add(self, path: Path) -> None:
        self.own.setdefault(_identity(path), path)
        for name in (path.absolute(), Path(os.path.realpath(path))):
            for folder in name.parents:
                self.above.setdefault(self.identity(folder), path)


def _identity(path: Path) -> _Identity | None:
    """The same for every name of one file: links, and other spellings of its case."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
