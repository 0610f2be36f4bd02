"""A long convolution, border and all, as a few small matrix products.

Uncompiled, this makes one pass over an image where shifted copies make one for each tap.
"""

import itertools

import torch
from torch import Tensor

from torchdr._component import Component

_BLOCK = 8


class Band(Component):
    """A banded matrix whose rows repeat, shifted, but for the first and last `taps` of them.

    `matrix` is the same with `omitted` of those rows, and as many columns, left out. Its row i
    starts at column i − `before`. If it `wraps`, its first and last rows read both ends.
    """

    head: Tensor
    block: Tensor
    tail: Tensor

    def __init__(self, matrix: Tensor, omitted: int, taps: int, before: int, wraps: bool) -> None:
        super().__init__()
        kept = _kept(taps)
        self.length, self.width = (side + omitted for side in matrix.shape[-2:])
        self.inner = omitted and kept + omitted
        self.start, self.reach, self.wraps = taps - before, taps - 1, wraps
        if not self.inner:
            self.store("head", matrix.contiguous())
            return
        head, middle, tail = matrix.tensor_split([taps, taps + kept], -2)
        block = middle[..., :_BLOCK, self.start : self.start + _BLOCK + self.reach]
        self.store("head", self._ends(head, kept)[0].contiguous())
        self.store("block", block.contiguous())
        self.store("tail", self._ends(tail, kept)[1].contiguous())

    @staticmethod
    def shortened(rows: int, taps: int) -> int:
        """How many of its rows must be given: both ends, and a few blocks between them."""
        return rows - max(0, (rows - 2 * taps - _kept(taps)) // _BLOCK) * _BLOCK

    def forward(self, x: Tensor) -> Tensor:
        """The matrix times xᵀ, so that a second call turns the (B, C, H, W) images back."""
        if not self.inner:
            return self.head @ x.mT
        planes = x.shape[:2]
        result = x.new_empty(*planes, self.length, x.shape[-2])
        parts = [m.expand(*planes, -1, -1) for m in (self.head, self.block, self.tail)]
        # Taken together, the planes' overlapping windows would be copied.
        for plane in itertools.product(*map(range, planes)):
            self._multiply([part[plane] for part in parts], x[plane], result[plane])
        return result

    def _multiply(self, parts: list[Tensor], x: Tensor, result: Tensor) -> None:
        head, block, tail = parts
        top, middle, bottom = result.split([len(head), self.inner, len(tail)])
        first, last = self._ends(x, self.inner)
        inside = x.narrow(1, self.start, self.inner + self.reach)
        windows = inside.unfold(1, _BLOCK + self.reach, _BLOCK).permute(1, 2, 0)
        blocks = block.expand(len(windows), -1, -1)
        torch.mm(head, first.T, out=top)
        torch.bmm(blocks, windows, out=middle.unflatten(0, (-1, _BLOCK)))
        torch.mm(tail, last.T, out=bottom)

    def _ends(self, x: Tensor, inner: int) -> tuple[Tensor, Tensor]:
        """The columns that the first rows read, and those that the last read."""
        first, last = x[..., : self.start + self.reach], x[..., self.start + inner :]
        return (both := torch.cat([first, last], -1), both) if self.wraps else (first, last)


def _kept(taps: int) -> int:
    """Whole blocks of rows, enough that the two ends read no column in common."""
    return -(-taps // _BLOCK) * _BLOCK
