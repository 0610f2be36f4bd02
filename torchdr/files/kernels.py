"""Kernels from images, arrays and tables of text, or from a description like "gaussian:2"."""

import csv
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdr.files.images import SUFFIXES, encode_image, read_image
from torchdr.files.picture import Picture
from torchdr.files.text import read_text
from torchdr.imaging import kernels

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
KERNEL_SUFFIXES = (*SUFFIXES, *_DELIMITERS)

_FORMS = {"gaussian": "gaussian:SIGMA", "motion": "motion:LENGTH:ANGLE", "disk": "disk:RADIUS"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_GROUPED_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_SPREADSHEET_ERROR = re.compile(r"#([A-ZÀ-Я¡¿/0]+[!?]|N/?[AVD]\b|#{2,}[,;\t])|Err:\d+")
_MOST_PIXELS = 4097**2


def find_kernel(source: str | Path) -> Tensor:
    """The kernel that `source` describes, or the one in the file that it names."""
    name, *fields = str(source).split(":")
    if Path(source).exists():
        return read_kernel(Path(source))
    if name not in _FORMS:
        forms = ", ".join(_FORMS.values())
        raise ValueError(f"the kernel {str(source)!r} is neither a file nor one of {forms}")
    if len(fields) != _FORMS[name].count(":") or not all(map(_NUMBER.fullmatch, fields)):
        raise ValueError(f"the kernel {str(source)!r} must have the form {_FORMS[name]}")
    numbers = [float(field) for field in fields]
    if name == "gaussian":
        return kernels.gaussian(None, *numbers)
    return kernels.motion(*numbers) if name == "motion" else kernels.disk(*numbers)


def read_kernel(path: Path) -> Tensor:
    """(h, w), or (C, h, w) if the channels differ, in float32 and summing to 1."""
    values = _from_image(path) if path.suffix.lower() in SUFFIXES else _from_text(path)[None]
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: the kernel contains NaN or infinite values")
    if not values.any((1, 2)).all():
        raise ValueError(f"{path}: the kernel is all zero" + " in a channel" * bool(values.any()))
    totals = values.sum((1, 2), keepdims=True)
    if (totals <= 1e-3 * np.abs(values).sum((1, 2), keepdims=True)).any():
        raise ValueError(f"{path}: the kernel must have a positive sum, as a blur has")
    values = values / totals
    return torch.from_numpy(values[0] if (values == values[0]).all() else values).float()


def check_writable_kernel(path: Path) -> None:
    if path.suffix.lower() not in (*_DELIMITERS, ".npy", ".tif", ".tiff", ".png"):
        raise ValueError(
            f"a kernel is saved as .csv, .tsv, .txt, .npy, .tif or .png, not as {path}"
        )


def encode_kernel(kernel: Tensor, suffix: str) -> bytes:
    """An (h, w) kernel, without loss but in a PNG, which has 16 bits."""
    values, suffix = kernel.cpu().float().numpy(), suffix.lower()
    if delimiter := _DELIMITERS.get(suffix):
        return "".join(delimiter.join(f"{v:.9g}" for v in row) + "\n" for row in values).encode()
    if suffix == ".png":
        values = np.rint(values / values.max() * 65535).astype(np.uint16)
    return encode_image(
        [Picture.of(np.ascontiguousarray(values).reshape(*values.shape, 1))], suffix
    )


def _from_image(path: Path) -> np.ndarray:
    picture, *others = read_image(path, _MOST_PIXELS)
    if others or picture.colours == "cmyk":
        raise ValueError(f"{path}: a kernel must be one grey or RGB page")
    planes = np.moveaxis(picture.samples.astype(float, order="C"), 2, 0) / picture.white
    values = planes[: picture.channels]
    values = 1 - values if picture.colours == "inverted grey" else values
    weighted = picture.alpha and not picture.premultiplied
    return np.ascontiguousarray(values * planes[picture.channels] if weighted else values)


def _from_text(path: Path) -> np.ndarray:
    lines = enumerate(read_text(path, only_ascii_matters=True).replace("−", "-").split("\n"), 1)
    rows = [(number, line) for number, line in lines if not _is_blank_or_comment(line)]
    while rows and _is_title(rows[0][1]):
        del rows[0]
    if not rows:
        raise ValueError(f"{path} holds no table of numbers")
    delimiter = _delimiter([line for _, line in rows])
    table = {number: _cells(line, delimiter) for number, line in rows}
    indent = min(next(i for i, cell in enumerate(row) if cell) for row in table.values())
    width = len(table[rows[0][0]])
    for number, row in table.items():
        if len(row) != width:
            raise ValueError(
                f"{path}, line {number}: {len(row)} columns, where the first row has {width}"
            )
        for cell in row[indent:]:
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                raise ValueError(f"{path}, line {number}: {cell!r} is not a number")
    cells = [row[indent:] for row in table.values()]
    _refuse_ambiguity(path, cells, delimiter)
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in cells])


def _is_blank_or_comment(line: str) -> bool:
    content = line.strip(' \t\xa0,;"')
    return not content or (content[0] in "#%" and not _SPREADSHEET_ERROR.match(content))


def _is_title(line: str) -> bool:
    """A line that is mostly words. A row of numbers with one mistake is an error instead."""
    if _SPREADSHEET_ERROR.search(line):
        return False
    words = [word for word in re.split(r'[\s,;"]+', line) if word]
    numbers = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    if not numbers:
        return True
    separated = re.search(r"[,;\t]", line.strip(" ,;\t"))
    return not _NUMBER.fullmatch(words[0]) and (
        (not separated and words[0][0].isalpha()) or 2 * numbers <= len(words)
    )


def _delimiter(lines: list[str]) -> str | None:
    """None stands for runs of spaces."""
    text = "\n".join(line.strip().rstrip(";") if line.count(";") == 1 else line for line in lines)
    for delimiter in ";\t":
        if delimiter in text:
            return delimiter
    spaced = re.search(r'[\d."][ \xa0]+[\d"+.-]', text)
    return "," if "," in text and not spaced else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.replace("\xa0", " ")
    line = line if delimiter == ";" else line.rstrip("; ")
    fields = next(csv.reader([line], delimiter=delimiter)) if delimiter else line.split()
    cells = [field.strip(' "') for field in fields]
    while not cells[-1]:
        cells.pop()
    return cells


def _refuse_ambiguity(path: Path, cells: list[list[str]], delimiter: str | None) -> None:
    every = [cell for row in cells for cell in row]
    marked = [cell for cell in every if "," in cell or "." in cell]
    if any("," in cell for cell in marked) and any("." in cell for cell in marked):
        raise ValueError(f"{path} mixes decimal commas and points")
    plain = [cell for cell in every if cell not in marked and cell != "0"]
    if marked and plain and all(_GROUPED_THOUSANDS.fullmatch(c) and "," in c for c in marked):
        raise ValueError(f"{path}: the comma in {marked[0]!r} may mark decimals or thousands")
    if delimiter == "," and not marked and any(re.fullmatch(r"0\d+", cell) for cell in every):
        raise ValueError(f"{path} seems to use commas both between and inside numbers")
    counts = ([str(i + first) for i in range(len(cells[0]))] for first in (0, 1))
    if len(cells) > 1 and cells[0] in counts and len(cells[0]) > 2 and marked:
        raise ValueError(f"{path}: the first row looks like column numbers; remove it")
