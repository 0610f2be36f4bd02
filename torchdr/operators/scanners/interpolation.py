"""Weighted sums of values that are read between the elements of lines, and their adjoint.

A projection and a filtered back-projection are both of this form:

    sums[n] = Σₖ weight[k, n]·line k at place[k, n].
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

Taps = Callable[[slice], tuple[Tensor, Tensor]]
"""The places and weights on some lines, as (1 or B, lines, n). A place lies in [0, length − 1)."""

# So many values are read at once: few enough for a CPU's cache, and enough to keep a GPU busy.
_CHUNK_ON_CPU, _CHUNK = 2**18, 2**23


def gathered(lines: Tensor, taps: Taps, count: int) -> Tensor:
    """From (B, P, lines, length) to (B, P, count)."""
    sums = lines.new_zeros(*lines.shape[:2], count)
    for part, index, share, weight in _chunks(lines.shape[2], taps, sums):
        below, above = (lines[:, :, part, k:].gather(-1, index) for k in (0, 1))
        sums = sums + (weight * (below + share * (above - below))).sum(2)
    return sums


def scattered(sums: Tensor, taps: Taps, lines: int, length: int) -> Tensor:
    """The adjoint of `gathered`."""
    parts = []
    for _, index, share, weight in _chunks(lines, taps, sums):
        whole, zeros = weight * sums[:, :, None], sums.new_zeros(*index.shape[:3], length)
        upper = share * whole
        parts.append(zeros.scatter_add(-1, index, whole - upper).scatter_add(-1, index + 1, upper))
    return torch.cat(parts, 2)


def _chunks(lines: int, taps: Taps, sums: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    step = max((_CHUNK_ON_CPU if sums.is_cpu else _CHUNK) // sums.numel(), 1)
    for first in range(0, lines, step):
        places, weights = taps(part := slice(first, min(first + step, lines)))
        index = places.detach().nan_to_num().long()[:, None]
        yield part, index.expand(*sums.shape[:2], -1, -1), places[:, None] - index, weights[:, None]
