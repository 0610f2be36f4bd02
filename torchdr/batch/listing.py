"""Which files under an input folder a job takes."""

import fnmatch
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torchdr.files.images import find_images
from torchdr.files.outputs.ledger import Entry, Ledger, source_of

_RESULTS = "results of an earlier job; to process those, name them as the input"
_IN_THE_OUTPUT = "it lies in the output folder"


@dataclass
class Listing:
    output: Path
    exclude: Sequence[str]
    others: Sequence[Path]
    """What the job reads beside its images, such as kernels."""
    passed_over: dict[str, str] = field(default_factory=dict)
    originals: list[Path] = field(default_factory=list)
    """The images that were found, taken or not, apart from the results of jobs."""
    errors: list[OSError] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)

    def images_in(self, root: Path) -> list[Path]:
        paths = find_images(
            root,
            skip=self.others,
            on_error=self.errors.append,
            on_other=lambda path, advice: self._pass_over(root, path, advice),
        )
        results = {path: next(self.ledger.entries(path), None) for path in paths}
        has_originals, taken = None in results.values(), []
        output_is_inside = _lies_in(self.output, root)
        for path, entry in results.items():
            if output_is_inside and _lies_in(path, self.output):
                if not self.ledger.was_a_result(path):
                    self.originals.append(path)
                    self._pass_over(root, path, _IN_THE_OUTPUT)
            elif entry and _is_derived(entry, root, has_originals):
                self.passed_over[str(_folder_of(entry, root) or path)] = _RESULTS
            else:
                self.originals.append(path)
                if not self.excludes(path.relative_to(root)):
                    taken.append(path)
        return taken

    def excludes(self, name: Path) -> bool:
        """A pattern may match a file's name, a folder's, or any run of them."""
        parts = name.parts if self.exclude else ()
        runs = ["/".join(parts[a : b + 1]) for b in range(len(parts)) for a in range(b + 1)]
        return any(
            fnmatch.filter(runs, each.removeprefix("./").strip("/")) for each in self.exclude
        )

    def _pass_over(self, root: Path, path: Path, cause: str) -> None:
        if not self.excludes(path.relative_to(root)):
            self.passed_over[str(path)] = cause


def _is_derived(entry: Entry, root: Path, has_originals: bool) -> bool:
    """A result is no input if its own input is one, or if its job's folder lies among originals."""
    is_nested = _folder_of(entry, root) is not None
    return _lies_in(source_of(entry.record), root) or (is_nested and has_originals)


def _folder_of(entry: Entry, root: Path) -> Path | None:
    """The output folder of its job, if that lies below `root`."""
    for name in map(Path, (os.path.abspath(root), os.path.realpath(root))):
        if entry.folder and name in entry.folder.parents:
            return root / entry.folder.relative_to(name)
    return None


def _lies_in(path: Path, folder: Path) -> bool:
    names = (os.path.abspath, os.path.realpath)
    return any(Path(name(folder)) in Path(name(path)).parents for name in names)
