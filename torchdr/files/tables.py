"""A table of numbers in a text file, however a person or a spreadsheet saved it."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np

from torchdr.files.text import read_text

NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?|[+-]?(nan|inf)", re.IGNORECASE)
_GROUPED_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_ROW_LABEL = re.compile(r"unnamed: ?0|index|rows?([ _.]?names?)?|id|y|\.\.\.1", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#([A-ZÀ-Я¡¿/0]+[!?]|N/?[AVD]\b|#{2,}[,;\t])|Err:\d+")

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}


def encode_table(values: np.ndarray, path: Path) -> bytes:
    delimiter = DELIMITERS[path.suffix.lower()]
    return "".join(delimiter.join(f"{v:.9g}" for v in row) + "\n" for row in values).encode()


def read_table(path: Path) -> np.ndarray:
    lines = enumerate(read_text(path, only_ascii_matters=True).replace("−", "-").split("\n"), 1)
    rows = [(number, line) for number, line in lines if not _is_blank_or_comment(line)]
    titles = list(itertools.takewhile(_is_title, (line for _, line in rows)))
    rows = rows[len(titles) :]
    if not rows:
        raise ValueError(f"{path} holds no table of numbers")
    delimiter = _delimiter([line for _, line in rows])
    try:
        table = {number: _cells(line, delimiter) for number, line in rows}
        table = _without_labels(table, titles[-1] if titles else "", delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is no table of numbers: {error}") from None
    indent = min(next(i for i, cell in enumerate(row) if cell) for row in table.values())
    width = len(next(iter(table.values())))
    for number, row in table.items():
        if len(row) != width:
            raise ValueError(
                f"{path}, line {number}: {len(row)} columns, where the first row has {width}"
            )
        for cell in row[indent:]:
            if not NUMBER.fullmatch(cell.replace(",", ".")):
                raise ValueError(f"{path}, line {number}: {cell[:40]!r} is not a number")
    cells = [row[indent:] for row in table.values()]
    _refuse_ambiguity(path, cells, delimiter)
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in cells])


def _without_labels(
    table: dict[int, list[str]], header: str, delimiter: str | None
) -> dict[int, list[str]]:
    """Without the numbers or names of rows and columns, which R and pandas save by default."""
    first, *rows = table.values()
    has_corner = not first[0] or (bool(rows) and len(first) == len(rows[0]) - 1)
    if (
        rows
        and has_corner
        and _is_count(first[not first[0] :])
        and _are_labels([row[0] for row in rows])
    ):
        return {number: row[1:] for number, row in list(table.items())[1:]}
    column = [row[0] for row in table.values()]
    if not _are_labels(column) or len(first) < 2:
        return table
    names = _cells(header, delimiter) if header else []
    is_named = bool(names) and (not names[0] or len(names) == len(first) - 1)
    is_named = is_named or (len(names) == len(first) and _ROW_LABEL.fullmatch(names[0]) is not None)
    return {number: row[1:] for number, row in table.items()} if is_named else table


def _is_count(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _are_labels(cells: list[str]) -> bool:
    return _is_count(
        [re.sub(r"^\D*+(?<![-+.,])(?=\d++\D*+$)|(?<=\d),?\]$", "", each) for each in cells]
    )


def _is_blank_or_comment(line: str) -> bool:
    content = line.strip(' \t\xa0,;"')
    return not content or (content[0] in "#%" and not _SPREADSHEET_ERROR.match(content))


def _is_title(line: str) -> bool:
    """A line that is mostly words. A row of numbers with one mistake is an error instead."""
    if _SPREADSHEET_ERROR.search(line):
        return False
    words = [word for word in re.split(r'[\s,;"]+', line) if word]
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    if not numbers:
        return True
    separated = re.search(r"[,;\t]", line.strip(" ,;\t"))
    return not NUMBER.fullmatch(words[0]) and (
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
    plain = [cell for cell in every if "," not in cell and "." not in cell and cell != "0"]
    if marked and plain and all(map(_GROUPED_THOUSANDS.fullmatch, marked)):
        mark = "comma" if "," in marked[0] else "point"
        raise ValueError(f"{path}: the {mark} in {marked[0]!r} may mark decimals or thousands")
    if delimiter == "," and not marked and any(re.fullmatch(r"0\d+", cell) for cell in every):
        raise ValueError(f"{path} seems to use commas both between and inside numbers")
    # Beside fractions, or over four places, no blur counts up from its edge.
    lines = (
        ("row", "column", cells[0], len(cells)),
        ("column", "row", [row[0] for row in cells], len(cells[0])),
    )
    for line, what, first, others in lines:
        if others > 1 and _is_count(first) and len(first) > (2 if marked else 3):
            raise ValueError(f"{path}: the first {line} looks like {what} numbers; remove it")
