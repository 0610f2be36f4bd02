"""A preconditioner that carries a fit across holes, and to the low frequencies that A loses."""

import torch
from torch import Tensor
from torch.nn import functional

from torchdr.core.batch import precise, without_autocast
from torchdr.core.checks import is_plain
from torchdr.core.precision import widened
from torchdr.core.tables import tabulated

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
        seen, least = _planes(response.detach().abs() / _ENOUGH), 1.0
        sizes = torch.ones_like(seen)
        while max(seen.shape[2:]) > 2 and seen.ndim <= 5:
            seen, sizes, last, least = _sums(seen), _sums(sizes), least, least / _FACTOR**2
            share = seen / sizes
            self.gains.append(
                (1 / share.clamp(least, 1.0) - 1 / share.clamp(last, 1.0)) / sizes.max()
            )
        # Most operators need no level at all. One look saves thousands of launches.
        if self.gains and is_plain(seen):
            is_used = torch.stack([each.any() for each in self.gains]).tolist()
            while self.gains and not is_used.pop():
                self.gains.pop()

    def __call__(self, x: Tensor) -> Tensor:
        if x.is_complex() and self.gains:
            return torch.complex(self(x.real), self(x.imag))
        if not self.gains:
            return x
        with without_autocast(x):
            return x + self._from_coarser(_planes(x), 0).reshape(x.shape).to(x.dtype)

    def _from_coarser(self, x: Tensor, level: int) -> Tensor:
        coarse, gain = _sums(_smoothed(x)), self.gains[level]
        if level + 1 == len(self.gains):
            coarse = gain * coarse
        else:
            coarse = torch.addcmul(self._from_coarser(coarse, level + 1), gain, coarse)
        fine = functional.interpolate(coarse, scale_factor=_FACTOR)
        return _smoothed(fine[tuple(map(slice, x.shape))])


def _planes(x: Tensor) -> Tensor:
    """Each channel as a sample. cuDNN rounds float32 to TF32 by default, but never float64."""
    return (precise(x) if x.is_cuda else widened(x)).reshape(-1, 1, *x.shape[2:])


def _smoothed(x: Tensor) -> Tensor:
    """x − ∇*∇x/(3·dims), in two launches."""
    dims = x.ndim - 2
    padded = functional.pad(x, (1, 1) * dims, "replicate")
    result: Tensor = getattr(functional, f"conv{dims}d")(padded, _stencil(x, dims))
    return result


@tabulated
def _stencil(like: Tensor, dims: int) -> Tensor:
    offsets = torch.arange(-1, 2, device=like.device).abs()
    distances = torch.stack(torch.meshgrid([offsets] * dims, indexing="ij")).sum(0)
    return ((distances == 0) * dims + (distances == 1)).to(like.dtype)[None, None] / (3 * dims)


def _sums(x: Tensor) -> Tensor:
    if x.ndim == 3:
        return _sums(x[:, :, None])[:, :, 0]
    pool = functional.avg_pool2d if x.ndim == 4 else functional.avg_pool3d
    cell = [min(side, _FACTOR) for side in x.shape[2:]]
    return pool(x, cell, ceil_mode=True, divisor_override=1)
