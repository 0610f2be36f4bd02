"""A long convolution, border and all, as a few small matrix products.

Uncompiled, this makes one pass over an image where shifted copies make one for each tap.
"""

import torch
from torch import Tensor

from torchdr._component import Component

_BLOCK = 16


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
        self.length, self.blocks = matrix.shape[-2] + omitted, omitted and 1 + omitted // _BLOCK
        self.start, self.reach, self.wraps = taps - before, taps - 1, wraps
        if not self.blocks:
            self.store("head", matrix.contiguous())
            return
        head, block, tail = matrix.tensor_split([taps, taps + _BLOCK], -2)
        self.store("head", self._ends(head, _BLOCK)[0].contiguous())
        self.store("block", block.narrow(-1, self.start, _BLOCK + self.reach).contiguous())
        self.store("tail", self._ends(tail, _BLOCK)[1].contiguous())

    @staticmethod
    def shortened(rows: int, taps: int) -> int:
        """How many of its rows must be given: both ends, and one block between them."""
        return rows - max(0, (rows - 2 * taps) // _BLOCK - 1) * _BLOCK

    def forward(self, x: Tensor) -> Tensor:
        """The matrix times xᵀ, so that a second call turns the image back."""
        if not self.blocks:
            return self.head @ x.mT
        inner = self.blocks * _BLOCK
        result = x.new_empty(*x.shape[:-2], self.length, x.shape[-2])
        head, middle, tail = result.split([self.head.shape[-2], inner, self.tail.shape[-2]], -2)
        windows = x.narrow(-1, self.start, inner + self.reach).unfold(
            -1, _BLOCK + self.reach, _BLOCK
        )
        first, last = self._ends(x, inner)
        torch.matmul(self.head, first.mT, out=head)
        torch.matmul(
            self.block.unsqueeze(-3),
            windows.movedim(-3, -1),
            out=middle.unflatten(-2, (-1, _BLOCK)),
        )
        torch.matmul(self.tail, last.mT, out=tail)
        return result

    def _ends(self, x: Tensor, inner: int) -> tuple[Tensor, Tensor]:
        """The columns that the first rows read, and those that the last read."""
        first, last = x[..., : self.start + self.reach], x[..., self.start + inner :]
        return (both := torch.cat([first, last], -1), both) if self.wraps else (first, last)
