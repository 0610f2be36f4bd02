"""Spectra at any points, read from an FFT of twice the size by a Kaiser-Bessel window."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchdr.core.batch import from_pairs, to_pairs
from torchdr.core.kernel_slot import has_only_values
from torchdr.core.linalg import smooth_size

# The tensor form reads so many values at once.
_CHUNK = 2**22
# A table with more entries is not stored: each takes 16 bytes in float32, and more to sort.
_MOST_ENTRIES = 2**25


class _Rows(NamedTuple):
    """A sparse matrix: each entry's column and value, and where each row starts."""

    columns: Tensor
    values: Tensor
    starts: Tensor

    def times(self, x: Tensor) -> Tensor:
        """For complex (columns, C). Unlike a sparse tensor's product, it runs on every device."""
        pairs = to_pairs(x).flatten(1)
        rows = embedding_bag(
            self.columns, pairs, self.starts, mode="sum", per_sample_weights=self.values
        )
        return from_pairs(rows.unflatten(1, (-1, 2)))


class Gridding:
    """The transform from (B, C, *sides) to (B, C, M), for (1 or B, M, d) points.

    Each further element of the window's `width` makes it about ten times as exact.
    """

    def __init__(
        self, points: Tensor, sides: tuple[int, ...], width: int, dtype: torch.dtype
    ) -> None:
        self.points, self.sides, self.width, self.dtype = points, sides, width, dtype
        self.grid = tuple(smooth_size(2 * side) for side in sides)
        # The shape that Beatty, Nishimura and Pauly (2005) give for a grid of twice the size.
        self.beta = math.pi * math.sqrt((0.75 * width) ** 2 - 0.8)
        gains = [self._gain(side, size) for side, size in zip(sides, self.grid, strict=True)]
        self.gain = functools.reduce(lambda total, line: total[..., None] * line, gains)
        self.tables: tuple[_Rows, _Rows] | None = None

    def tabulate(self) -> "Gridding":
        """Store the window at every point, if that is small enough and needs no gradient."""
        samples, count, dims = self.points.shape
        cells, each = math.prod(self.grid), self.width**dims
        if samples * max(count * each, cells) > _MOST_ENTRIES or not has_only_values(self.points):
            return self
        index, values = self._window(self.points)
        ramp = functools.partial(torch.arange, dtype=torch.int32, device=index.device)
        index, values = (index.int() + cells * ramp(samples)[:, None]).flatten(), values.flatten()
        ordered, order = index.sort(stable=True)
        starts = torch.searchsorted(ordered, ramp(samples * cells), out_int32=True)
        self.tables = (
            _Rows(index, values, each * ramp(samples * count)),
            _Rows(order.int() // each, values[order], starts),
        )
        return self

    def forward(self, x: Tensor) -> Tensor:
        dims = tuple(range(2, x.ndim))
        spectrum = torch.fft.fftn(self._padded(x * self.gain), dim=dims).flatten(2)
        if self.tables and has_only_values(x):
            return self._product(self.tables[0], spectrum)
        parts = []
        for index, values in self._windows(spectrum):
            near = spectrum.gather(-1, index) * values
            parts.append(near.unflatten(-1, (-1, self.width ** len(dims))).sum(-1))
        return torch.cat(parts, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.tables and has_only_values(y):
            spectrum = self._product(self.tables[1], y)
        else:
            spectrum = y.new_zeros(*y.shape[:2], math.prod(self.grid))
            each, parts = self.width ** len(self.grid), y.split(self._points_at_once(y), -1)
            for (index, values), part in zip(self._windows(y), parts, strict=True):
                spectrum.scatter_add_(-1, index, part.repeat_interleave(each, -1) * values)
        dims = tuple(range(2, 2 + len(self.grid)))
        x = torch.fft.ifftn(spectrum.unflatten(-1, self.grid), dim=dims, norm="forward")
        for dim, side, size in zip(dims, self.sides, self.grid, strict=True):
            before = x.narrow(dim, size - side // 2, side // 2)
            x = torch.cat([before, x.narrow(dim, 0, side - side // 2)], dim)
        result: Tensor = x * self.gain
        return result

    def _padded(self, x: Tensor) -> Tensor:
        """On the periodic grid, with the middle pixel at the origin."""
        for dim, (side, size) in enumerate(zip(self.sides, self.grid, strict=True), 2):
            before, after = x.split([side // 2, side - side // 2], dim)
            zeros = x.new_zeros(()).expand(*x.shape[:dim], size - side, *x.shape[dim + 1 :])
            x = torch.cat([after, zeros, before], dim)
        return x

    def _product(self, table: _Rows, x: Tensor) -> Tensor:
        """Samples that share their points are taken as further channels."""
        samples = len(self.points)
        columns = x.reshape(samples, -1, x.shape[-1]).mT.contiguous()
        rows = table.times(columns.flatten(0, 1)).unflatten(0, (samples, -1))
        return rows.mT.reshape(*x.shape[:2], -1).contiguous()

    def _points_at_once(self, like: Tensor) -> int:
        return max(_CHUNK // (like.shape[:2].numel() * self.width ** len(self.grid)), 1)

    def _windows(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for points in self.points.split(self._points_at_once(like), 1):
            index, values = self._window(points)
            yield index[:, None].expand(*like.shape[:2], -1), values[:, None]

    def _window(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The cells of the grid round each point, and their weights: (1 or B, points·widthᵈ)."""
        index = torch.zeros_like(points[..., :1], dtype=torch.long)
        values = torch.ones_like(index, dtype=self.dtype)
        steps = torch.arange(self.width, device=points.device)
        for dim, size in enumerate(self.grid):
            place = points[..., dim, None] * (size / (2 * math.pi))
            cells = (place.detach() - self.width / 2).ceil().long() + steps
            height = (1 - (2 * (place - cells) / self.width).square()).clamp_min(1e-20).sqrt()
            weights = torch.special.i0(self.beta * height) * math.exp(-self.beta)
            index = (size * index[..., None] + (cells % size)[:, :, None]).flatten(2)
            values = (values[..., None] * weights.to(self.dtype)[:, :, None]).flatten(2)
        return index.flatten(1), values.flatten(1)

    def _gain(self, side: int, size: int) -> Tensor:
        """Undoes the window's Fourier transform, and makes the result orthonormal."""
        index = torch.arange(side, dtype=self.points.dtype, device=self.points.device) - side // 2
        root = (self.beta**2 - (math.pi * self.width / size * index).square()).sqrt()
        scale = math.exp(self.beta) / (self.width * math.sqrt(side))
        return (scale * root / root.sinh()).to(self.dtype)
