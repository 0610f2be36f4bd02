"""Grids of kernels in files. Each form says that it is one, since a PSF has four dimensions too.

A table starts with the line "# grid ROWS COLUMNS", and has the kernels side by side, as they lie in
the image. An .npy file has (rows, columns) records, each with the one field "kernel".
"""

import io
import re
from pathlib import Path

import numpy as np
import torch

from torchdr.files.tables import DELIMITERS, encode_table, read_table
from torchdr.files.text import read_text
from torchdr.operators.grid import Grid, each_summing_to_1

GRID_SUFFIXES = (*DELIMITERS, ".npy")

# A spreadsheet may have put quotes around the line, or split it into cells.
_HEADING = re.compile(
    r'^[^\S\n]*+"?#[^\w\n]*+grid\b[^\d\n]*+(\d++)[^\d\n.]++(\d++)[^\d\n]*+$',
    re.IGNORECASE | re.MULTILINE,
)


def read_grid(path: Path, takes_plain_array: bool) -> Grid | None:
    """None if the file holds something else. Each kernel is scaled to sum to 1."""
    suffix = path.suffix.lower()
    if suffix not in GRID_SUFFIXES:
        return None
    values = _from_array(path, takes_plain_array) if suffix == ".npy" else _from_table(path)
    if values is None:
        return None
    try:
        kernels = Grid(torch.from_numpy(np.array(values, dtype=np.float32))).tensor
        return Grid(each_summing_to_1(kernels))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def encode_grid(grid: Grid, path: Path) -> bytes:
    values = grid.tensor.detach().cpu().float().numpy()
    rows, columns, height, _ = values.shape
    if path.suffix.lower() in DELIMITERS:
        mosaic = values.swapaxes(1, 2).reshape(rows * height, -1)
        return f"# grid {rows} {columns}\n".encode() + encode_table(mosaic, path)
    records, content = np.empty((rows, columns), [("kernel", "f4", values.shape[2:])]), io.BytesIO()
    records["kernel"] = values
    np.save(content, records)
    return content.getvalue()


def _from_array(path: Path, takes_plain_array: bool) -> np.ndarray | None:
    try:
        array: np.ndarray = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        return None  # The reader of images names the fault.
    if not isinstance(array, np.ndarray):
        return None
    if array.dtype.names == ("kernel",):
        return array["kernel"]
    return array if takes_plain_array and array.ndim == 4 and array.shape[:2] != (1, 1) else None


def _from_table(path: Path) -> np.ndarray | None:
    if not (heading := _HEADING.search(read_text(path, only_ascii_matters=True))):
        return None
    (rows, columns), mosaic = map(int, heading.groups()), read_table(path)
    if not (rows and columns) or len(mosaic) % rows or mosaic.shape[1] % columns:
        raise ValueError(
            f"{path}: a table of {len(mosaic)} × {mosaic.shape[1]} does not divide into the "
            f"{rows} × {columns} kernels that its heading names"
        )
    return mosaic.reshape(rows, len(mosaic) // rows, columns, -1).swapaxes(1, 2)
