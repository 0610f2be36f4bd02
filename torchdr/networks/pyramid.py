"""A preconditioner that carries a fit across holes, and to the low frequencies that A loses."""

import torch
from torch import Tensor

from torchdr.core.checks import on_host
from torchdr.operators import Gradient

# Each level's cells are so many times as long as the last one's.
_FACTOR = 2
# Conjugate gradients need no help where the response is at least this.
_ENOUGH = 0.25


class Pyramid:
    """The identity, plus the means over ever larger cells, each with a gain.

    `response` is A*A's to a constant, where A*A has size 1. Where that is small, the normal
    equations act as a Laplacian does, by 1/length² on a cell. The gains undo this, and are 0 where
    the response is full.
    """

    def __init__(self, response: Tensor) -> None:
        self.gains: list[Tensor] = []
        self.gradient = Gradient(response.ndim - 2)
        seen, least = response.detach().abs() / _ENOUGH, 1.0
        sizes = torch.ones_like(seen)
        while max(seen.shape[2:]) > 2:
            seen, sizes, last, least = _sums(seen), _sums(sizes), least, least / _FACTOR**2
            share = seen / sizes
            self.gains.append((1 / share.clamp(least, 1) - 1 / share.clamp(last, 1)) / sizes.amax())
        # Most operators need no level at all, which the host can see for free on a CPU.
        while self.gains and (top := on_host(self.gains[-1])) is not None and not top.any():
            self.gains.pop()

    def __call__(self, x: Tensor) -> Tensor:
        return x + self._from_coarser(x, 0) if self.gains else x

    def _from_coarser(self, x: Tensor, level: int) -> Tensor | float:
        if level == len(self.gains):
            return 0.0
        coarse = _sums(self._smoothed(x))
        coarse = self.gains[level] * coarse + self._from_coarser(coarse, level + 1)
        for dim in range(2, x.ndim):
            coarse = coarse.repeat_interleave(_FACTOR, dim).narrow(dim, 0, x.shape[dim])
        return self._smoothed(coarse)

    def _smoothed(self, x: Tensor) -> Tensor:
        return x - self.gradient.gram(x) / (3 * (x.ndim - 2))


def _sums(x: Tensor) -> Tensor:
    for dim in range(2, x.ndim):
        padding = (0, 0) * (x.ndim - 1 - dim) + (0, -x.shape[dim] % _FACTOR)
        x = torch.nn.functional.pad(x, padding).unflatten(dim, (-1, _FACTOR)).sum(dim + 1)
    return x
