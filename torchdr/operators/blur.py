"""Convolution of images with a known kernel."""

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single
from torchdr.core.checks import as_constant, check_broadcasts, check_choice, readable, require
from torchdr.operators._blur_methods import (
    DirectBlur,
    FourierBlur,
    SeparableBlur,
    rank_one_factors,
)
from torchdr.operators._borders import BOUNDARIES, check_reach, fold, input_size
from torchdr.operators.base import LinearOperator, Shape, check_images

# Beyond so many multiplications for each pixel, the FFT is faster.
_MOST_DIRECT_TAPS = 25
_MOST_SEPARABLE_TAPS = 66


class Blur(LinearOperator):
    """True convolution of (B, C, H, W) images, centred like `scipy.ndimage.convolve`.

    `kernel` is (h, w), per channel (C, h, w), or per sample (B, 1, h, w) or (B, C, h, w).
    `boundary` is "symmetric" or "reflect" (as in `numpy.pad`), "replicate", "circular", "zero",
    or "valid", which assumes nothing and returns a smaller image. `method` is "auto",
    "separable", "direct" or "fft"; all give the same result.
    """

    kernel: Tensor
    power: Tensor | None

    def __init__(self, kernel: Tensor, boundary: str = "symmetric", method: str = "auto") -> None:
        super().__init__()
        check_choice("boundary", boundary, BOUNDARIES)
        check_choice("method", method, ("auto", "separable", "direct", "fft"))
        self.store("kernel", as_kernel(kernel))
        self.store("power", None)
        self.boundary = boundary
        self.method = method

    def forward(self, x: Tensor) -> Tensor:
        _check_floating(x)
        work = at_least_single(x)
        return self._method_for(work, x.shape)(work).to(x.dtype)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        _check_floating(y)
        work = at_least_single(y)
        method = self._method_for(work, shape)
        if self.input_shape(y.shape) != tuple(shape):
            raise ValueError(f"y of shape {tuple(y.shape)} is no blur of shape {tuple(shape)}")
        return method.adjoint(work, shape).to(y.dtype)

    def prepare(self, x: Tensor) -> LinearOperator:
        return self._method_for(x, x.shape)

    def input_shape(self, output: Shape) -> Shape | None:
        return (*output[:2], *input_size(output, self.kernel.shape, self.boundary))

    def norm_bound(self, shape: Shape) -> Tensor:
        kernel = self.kernel_for(shape).double()
        if self.boundary == "circular":
            bounds = _circular_spectrum(kernel, shape).abs().amax((-2, -1))
        else:
            # Schur's test: ‖L‖² is at most the largest row sum times the largest column sum.
            row_sums = kernel.abs().sum((-2, -1))
            bounds = row_sums
            if self.boundary not in ("zero", "valid"):
                bounds = (row_sums * self._largest_column_sums(kernel.abs(), shape)).sqrt()
        return bounds.amax(1).squeeze(0)

    @property
    def solves_normal_equations(self) -> bool:
        return self.boundary == "circular"

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        if not self.solves_normal_equations:
            return super().solve_normal(rhs, step)
        power = self._power(rhs) if self.power is None else self.power
        return torch.fft.irfft2(torch.fft.rfft2(rhs) / (1 + step * power), rhs.shape[-2:])

    def factorise(self, x: Tensor) -> LinearOperator:
        return self._replace(power=self._power(x))

    def _power(self, x: Tensor) -> Tensor:
        spectrum = _circular_spectrum(self.kernel_for(x.shape).to(x), x.shape)
        return spectrum.real.square() + spectrum.imag.square()

    def kernel_for(self, shape: Shape) -> Tensor:
        """The kernel in four dimensions, checked against images of this shape."""
        check_images("Blur", shape)
        kernel = self.kernel[(None,) * (4 - self.kernel.ndim)]
        check_broadcasts("kernel, in its samples and channels,", kernel.shape[:2], shape[:2])
        for dim in (-2, -1):
            check_reach(self.boundary, kernel.shape[dim], shape[dim])
        return kernel

    def _method_for(self, like: Tensor, shape: Shape) -> LinearOperator:
        kernel = self.kernel_for(shape).to(like)
        rows, columns = kernel.shape[-2:]
        # A kernel that learns needs gradients in all directions, not only those of rank one.
        may_factor = readable(kernel) and not kernel.requires_grad
        worth_it = rows + columns < min(rows * columns, _MOST_SEPARABLE_TAPS + 1)
        if self.method == "separable" or (self.method == "auto" and worth_it):
            if may_factor and (factors := rank_one_factors(kernel)):
                return SeparableBlur(*factors, self.boundary)
            if self.method == "separable":
                raise ValueError("method='separable' needs a constant kernel of rank one")
        if self.method == "direct" or (
            self.method == "auto" and rows * columns <= _MOST_DIRECT_TAPS
        ):
            return DirectBlur(kernel, self.boundary)
        return FourierBlur(kernel, self.boundary, shape)

    def _largest_column_sums(self, kernel: Tensor, shape: Shape) -> Tensor:
        """max L*1, on an image just large enough to hold all the effects of the border."""
        sums = kernel.flip(-2, -1)
        for dim in (-2, -1):
            taps = kernel.shape[dim]
            size = min(shape[dim], 2 * taps + 1)
            position = torch.arange(size + taps - 1, device=kernel.device)
            offset = position[:, None] - position[:taps]
            covered = ((offset >= 0) & (offset < size)).to(kernel.dtype)
            sums = covered @ sums if dim == -2 else sums @ covered.T
            sums = fold(sums, taps, dim, self.boundary)
        return sums.amax((-2, -1))


def as_kernel(kernel: Tensor) -> Tensor:
    kernel = as_constant("kernel", kernel)
    if not 2 <= kernel.ndim <= 4:
        raise ValueError(
            f"kernel must have shape (h, w), (C, h, w) or (B, C, h, w), not {tuple(kernel.shape)}"
        )
    require((kernel != 0).flatten(-2).any(-1), "kernel is all zero")
    return kernel


def _check_floating(x: Tensor) -> None:
    if not x.is_floating_point():
        raise TypeError(f"Blur needs real floating-point images, not {x.dtype}")


def _circular_spectrum(kernel: Tensor, shape: Shape) -> Tensor:
    """The spectrum, up to a phase, of the kernel wrapped round the image."""
    (rows, columns), (height, width) = kernel.shape[-2:], shape[-2:]
    kernel = torch.nn.functional.pad(kernel, (0, -columns % width, 0, -rows % height))
    wrapped = kernel.unflatten(-1, (-1, width)).unflatten(-3, (-1, height)).sum((-4, -2))
    return torch.fft.rfft2(wrapped)
