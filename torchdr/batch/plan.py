"""Which file goes where, decided before any pixel is read."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchdr.batch.settings import Settings
from torchdr.files.images import SUFFIXES, find_images, kind_of_suffix, read_header
from torchdr.files.kernels import KERNEL_SUFFIXES, check_writable_kernel


class Item(NamedTuple):
    source: Path
    name: Path
    """The source, relative to the folder that it was found in."""
    target: Path
    shapes: tuple[tuple[int, int, int], ...] = ()
    error: str | None = None
    replaces: list[int] | None = None
    """The stamp of an earlier result that stands at the target."""
    kernel_target: Path | None = None
    """Where its estimated kernel is saved."""


def names_one_file(inputs: list[Path], output: Path) -> bool:
    """Whether `output` is the result itself, and not a folder for results."""
    single = len(inputs) == 1 and not inputs[0].is_dir()
    return single and bool(output.suffix) and not output.is_dir()


def plan(inputs: list[Path], output: Path, settings: Settings) -> tuple[list[Item], dict[str, str]]:
    """The items, and the cause for each file that looks like an image but is passed over."""
    others: dict[str, str] = {}
    if not inputs:
        raise ValueError("there are no inputs")
    if missing := [path for path in inputs if not path.exists()]:
        raise ValueError(f"the input {missing[0]} does not exist")
    if names_one_file(inputs, output):
        kind = kind_of_suffix(output.suffix)
        if settings.format and kind != SUFFIXES[f".{settings.format}"]:
            raise ValueError(f"the output {output} is not in the format {settings.format!r}")
        items = [_item(inputs[0], Path(inputs[0].name), output, settings)._replace(target=output)]
    else:
        _check_folder(inputs, output)
        items = _with_distinct_targets(list(_found(inputs, output, settings, others)))
    if not items:
        first = next((f"; {name} was passed over: {why}" for name, why in others.items()), "")
        raise ValueError(f"there are no images in {', '.join(map(str, inputs))}{first}")
    if settings.save_kernel is not None:
        saved = Path(settings.save_kernel)
        if settings.varying and saved.suffix.lower() in (".tif", ".tiff", ".png"):
            raise ValueError(f"a grid is saved as .csv, .tsv, .txt or .npy, not as {saved}")
        items = _with_kernel_targets(items, saved, output)
    _refuse_to_overwrite(items, settings)
    return items, others


def _with_kernel_targets(items: list[Item], place: Path, output: Path) -> list[Item]:
    """In a folder, the kernel of a/b.jpg is a/b.jpg.csv, where `--kernel` looks first."""
    if items[0].target == output and place.suffix and not place.is_dir():
        check_writable_kernel(place)
        if place.resolve() == output.resolve():
            raise ValueError(f"the kernel and the image cannot both be written to {output}")
        return [items[0]._replace(kernel_target=place)]
    if place.is_file() or (place.suffix.lower() in KERNEL_SUFFIXES and not place.is_dir()):
        raise ValueError(f"--save-kernel {place} must be a folder, as the output is")
    if clash := [n for n, count in Counter(_folded(i.name) for i in items).items() if count > 1]:
        raise ValueError(f"two inputs are named {clash[0]}, so their kernels would share a file")
    return [item._replace(kernel_target=place / f"{item.name}.csv") for item in items]


def _check_folder(inputs: list[Path], output: Path) -> None:
    if output.is_file() or (output.suffix.lower() in SUFFIXES and not output.is_dir()):
        raise ValueError(f"the output {output} must be a folder, since there are several inputs")
    if output.exists() and any(output.samefile(path) for path in inputs):
        raise ValueError(f"the output {output} is an input folder; choose another")


def _found(
    inputs: list[Path], output: Path, settings: Settings, others: dict[str, str]
) -> Iterator[Item]:
    kernels = [Path(settings.kernel).resolve()] if settings.kernel else []
    for root in dict.fromkeys(inputs):
        if not root.is_dir():
            yield _item(root, Path(root.name), output, settings)
            continue
        folder = output / root.resolve().name if len(inputs) > 1 else output
        errors: list[OSError] = []
        paths = find_images(
            root,
            skip=[output, *kernels],
            on_error=errors.append,
            on_other=lambda path, advice: others.update({str(path): advice}),
        )
        for path in paths:
            yield _item(path, path.relative_to(root), folder, settings)
        for error in errors:
            path = Path(error.filename)
            name = path.relative_to(root)
            yield Item(path, name, folder / name, error=f"cannot list {path}: {error.strerror}")


def _item(source: Path, name: Path, folder: Path, settings: Settings) -> Item:
    try:
        header = read_header(source, settings.max_pixels)
    except ValueError as error:
        return Item(source, name, folder / name, error=str(error))
    suffix = f".{settings.format}" if settings.format else header.lossless_suffix(name.suffix)
    return Item(source, name, folder / name.with_suffix(suffix), tuple(header.shapes))


def _with_distinct_targets(items: list[Item]) -> list[Item]:
    """Beside a.png, a.jpg becomes a.jpg.png. Names that still clash are numbered."""
    wanted = Counter(_folded(item.target) for item in items)
    taken = {_folded(parent) for item in items for parent in item.target.parents}
    distinct = []
    for item in sorted(items, key=lambda item: item.target.name != item.name.name):
        target, number = item.target, 1
        if wanted[_folded(target)] > 1 and target.name != item.name.name:
            target = target.with_name(item.name.name + target.suffix)
        stem = target.stem
        while _folded(target) in taken:
            number += 1
            target = target.with_stem(f"{stem}-{number}")
        taken.add(_folded(target))
        distinct.append(item._replace(target=target))
    return distinct


def _folded(path: Path) -> str:
    """Many file systems tell neither case nor Unicode forms apart."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _refuse_to_overwrite(items: list[Item], settings: Settings) -> None:
    kernel = [Path(settings.kernel)] if settings.kernel else []
    inputs = {_identity(path) for path in [*(item.source for item in items), *kernel]} - {None}
    kernels = kernel[0].resolve() if kernel else None
    for item in items:
        if item.kernel_target and _identity(item.kernel_target) in inputs:
            raise ValueError(f"the kernel {item.kernel_target} would overwrite an input")
        identity = _identity(item.target)
        if identity in inputs or (identity and item.target.resolve().parent == kernels):
            raise ValueError(f"the output {item.target} would overwrite an input; choose another")


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every name of one file: links, and other spellings of its case."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
