"""The discrete Fourier transform."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single
from torchdr.core.checks import check_count
from torchdr.operators.base import Orthogonal, Shape


class Fourier(Orthogonal):
    """The orthonormal Fourier transform. x is real or complex, and the result complex.

    Args:
        dims: How many of the last dimensions are transformed.
        centred: Put the origin of both the image and the frequencies in the middle, as MRI does.

    Example:
        >>> op.Fourier(dims=1, centred=True)(torch.ones(1, 4)).abs()
        tensor([[0., 0., 2., 0.]])
    """

    def __init__(self, dims: int = 2, centred: bool = False) -> None:
        super().__init__()
        check_count("dims", dims)
        self.dims, self.centred = dims, centred

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(torch.fft.fftn, x)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self._transform(torch.fft.ifftn, y)

    def _transform(self, fft: Callable[..., Tensor], x: Tensor) -> Tensor:
        if x.ndim <= self.dims:
            raise ValueError(f"dims={self.dims} leaves no batch in shape {tuple(x.shape)}")
        x, dims = at_least_single(x), tuple(range(-self.dims, 0))
        if not self.centred:
            return fft(x, dim=dims, norm="ortho")
        result: Tensor = torch.fft.fftshift(
            fft(torch.fft.ifftshift(x, dims), dim=dims, norm="ortho"), dims
        )
        return result
