"""A bank of filters that mixes channels."""

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single, precise
from torchdr.core.checks import as_constant, check_choice
from torchdr.core.linalg import smooth_size
from torchdr.operators._borders import (
    BOUNDARIES,
    check_reach,
    extend_all,
    fold,
    fold_all,
    input_size,
)
from torchdr.operators.base import LinearOperator, Shape, check_images


class Convolution(LinearOperator):
    """(Lx)ᵢ = Σⱼ filtersᵢⱼ ∗ xⱼ, over the channels: true convolution of (B, C, H, W) images.

    Args:
        filters: (C_out, C, h, w), centred as in `Blur`. Pass an `nn.Parameter` to learn them.
        boundary: As for `Blur`.

    Example:
        >>> op.Convolution(torch.ones(4, 3, 3, 3))(torch.ones(1, 3, 8, 8)).shape
        torch.Size([1, 4, 8, 8])
    """

    filters: Tensor

    def __init__(self, filters: Tensor, boundary: str = "zero") -> None:
        super().__init__()
        check_choice("boundary", boundary, BOUNDARIES)
        self.store("filters", as_constant("filters", filters))
        if self.filters.ndim != 4:
            raise ValueError(f"filters must be (C_out, C, h, w), not {tuple(self.filters.shape)}")
        self.boundary = boundary

    def forward(self, x: Tensor) -> Tensor:
        self._check(x.shape)
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        work, (rows, columns) = at_least_single(x), self.filters.shape[-2:]
        work = extend_all(work, (rows, columns), self.boundary)
        # A matrix product, unlike cuDNN's convolution, keeps full precision by default.
        patches = torch.nn.functional.unfold(work, (rows, columns))
        with torch.autocast(x.device.type, enabled=False):
            y = self._matrix(work) @ patches
        return y.unflatten(-1, (work.shape[-2] - rows + 1, -1)).to(x.dtype)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if y.is_complex():
            return torch.complex(self.adjoint(y.real, shape), self.adjoint(y.imag, shape))
        work, (rows, columns) = at_least_single(y), self.filters.shape[-2:]
        with torch.autocast(y.device.type, enabled=False):
            patches = self._matrix(work).T @ work.flatten(-2)
        size = (y.shape[-2] + rows - 1, y.shape[-1] + columns - 1)
        x = torch.nn.functional.fold(patches, size, (rows, columns))
        return fold_all(x, (rows, columns), self.boundary).to(y.dtype)

    def input_shape(self, output: Shape) -> Shape | None:
        size = input_size(output, self.filters.shape[2:], self.boundary)
        return (output[0], self.filters.shape[1], *size)

    def norm_bound(self, shape: Shape) -> Tensor:
        """The peak of the frequency response, times the gain of extending the border."""
        self._check(shape)
        grid, copies = [], precise(self.filters.new_ones(()))
        for dim in (-2, -1):
            taps, size = self.filters.shape[dim], shape[dim]
            if self.boundary == "circular" and taps <= size:
                grid.append(size)
                continue
            grid.append(smooth_size(size + taps - 1))
            if self.boundary != "valid":
                copies = (
                    copies * fold(copies.new_ones(size + taps - 1), taps, -1, self.boundary).max()
                )
        response = torch.fft.rfft2(precise(self.filters), grid).permute(2, 3, 0, 1)
        if min(response.shape[-2:]) == 1:
            gains = torch.linalg.vector_norm(torch.view_as_real(response), dim=(-3, -2, -1))
        else:
            gains = torch.linalg.matrix_norm(response, 2)
        return gains.amax() * copies.sqrt()

    def _matrix(self, like: Tensor) -> Tensor:
        return self.filters.to(like).flip(-2, -1).flatten(1)

    def _check(self, shape: Shape) -> None:
        check_images("Convolution", shape)
        if shape[1] != self.filters.shape[1]:
            raise ValueError(f"filters take {self.filters.shape[1]} channels, not {shape[1]}")
        for dim in (-2, -1):
            check_reach(self.boundary, self.filters.shape[dim], shape[dim])
