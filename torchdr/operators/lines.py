"""Sparse matrices that act along one dimension: a border, and a level of a wavelet."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.operators.borders import extend


class Entries(NamedTuple):
    """Where a matrix is not zero, and which tap stands there. Entries at one place add up."""

    rows: Tensor
    columns: Tensor
    taps: Tensor
    shape: tuple[int, int]

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.taps, self.shape[::-1])


def border(length: int, taps: int, boundary: str, outputs: int) -> Entries:
    """A line extended for a kernel of `taps`, and then by zeros."""
    sources = extend(torch.arange(1, length + 1, device="cpu"), taps, -1, boundary)
    rows = sources.nonzero().flatten()
    return Entries(rows, sources[rows] - 1, torch.zeros_like(rows), (outputs, length))


def filter_bank(length: int, taps: int) -> Entries:
    """One level of a wavelet, whose taps are the low ones, the high ones, and then a 1.

    Its rows are the low band, any unpaired sample, and the high band.
    """
    pairs, unpaired = divmod(length, 2)
    rows, places = torch.ones(pairs, taps, device="cpu").nonzero().unbind(1)
    columns = (2 * rows + 1 - taps // 2 + places) % max(2 * pairs, 1)
    last = [rows.new_full((unpaired,), each) for each in (pairs, length - 1, 2 * taps)]
    parts = ((rows, columns, places), (rows + pairs + unpaired, columns, places + taps), last)
    rows, columns, places = map(torch.cat, zip(*parts, strict=True))
    return Entries(rows, columns, places, (length, length))
