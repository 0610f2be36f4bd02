"""A bank of filters that mixes channels."""

from types import MappingProxyType

import torch
from torch import Tensor
from torch.nn import functional

from torchdr.core.batch import at_least_single, precise, without_autocast
from torchdr.core.checks import as_constant, check_choice
from torchdr.core.linalg import smooth_size
from torchdr.core.precision import contracted, product, widened
from torchdr.operators.base import LinearOperator, Shape, check_images
from torchdr.operators.blur_methods import circular_spectrum
from torchdr.operators.borders import (
    BOUNDARIES,
    check_reach,
    extend_all,
    fold,
    fold_all,
    input_size,
)
from torchdr.operators.norms import recalled

# One FFT takes about as long as copying this many shifted images, measured at 64² to 256².
_FFT_COST = 5
# Up to here, a CPU's own convolution is always the quicker.
_MOST_DIRECT_TAPS = 49


class Convolution(LinearOperator):
    """(Lx)ᵢ = Σⱼ filtersᵢⱼ ∗ xⱼ, over the channels: true convolution of (B, C, H, W) images.

    Args:
        filters: (C_out, C, h, w), centred as in `Blur`. Pass an `nn.Parameter` to learn them.
        boundary: As for `Blur`.

    Example:
        >>> op.Convolution(torch.ones(4, 3, 3, 3))(torch.ones(1, 3, 8, 8)).shape
        torch.Size([1, 4, 8, 8])
    """

    batched_ndim = MappingProxyType({"filters": None})
    filters: Tensor
    response: tuple[Tensor, Tensor] | None = None
    """In a prepared copy that uses FFTs, the filters' spectra and their conjugates."""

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
        if self._uses_fft(x):
            return self._through_spectra(work).to(x.dtype)
        work = extend_all(work, (rows, columns), self.boundary)
        # Patches and a matrix product, unlike cuDNN's convolution, keep full precision.
        patch, filters = self._as_patches(work)
        patches = work if patch == (1, 1) else functional.unfold(work, patch)
        patches = patches.reshape(len(x), filters.shape[1], -1, work.shape[-1] - patch[1] + 1)
        if x.is_cpu:
            with without_autocast(x):
                return functional.conv2d(widened(patches), widened(filters)).to(x.dtype)
        y = product(filters.flatten(1), patches.flatten(2))
        return y.unflatten(-1, patches.shape[2:]).to(x.dtype)

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if y.is_complex():
            return torch.complex(self.adjoint(y.real, shape), self.adjoint(y.imag, shape))
        work, (rows, columns) = at_least_single(y), self.filters.shape[-2:]
        if self._uses_fft(y):
            return self._back_through_spectra(work, shape).to(y.dtype)
        patch, filters = self._as_patches(work)
        if y.is_cpu:
            with without_autocast(y):
                x = functional.conv_transpose2d(widened(work), widened(filters))
        else:
            x = product(filters.flatten(1).T, work.flatten(2))
        size = (y.shape[-2] + rows - 1, y.shape[-1] + columns - 1)
        x = x if patch == (1, 1) and y.is_cpu else functional.fold(x.flatten(2), size, patch)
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
        filters = precise(self.filters)
        if filters.requires_grad or min(filters.shape[:2]) == 1:
            peak = _peak_power(filters, grid)
        else:
            peak = recalled(
                filters.flatten(), self, tuple(grid), lambda: _peak_power(filters, grid)
            )
        return (peak.clamp_min(torch.finfo(copies.dtype).tiny) * copies).sqrt()

    def prepare(self, x: Tensor) -> LinearOperator:
        if not self._uses_fft(x):
            return self
        return self._replace(response=self._response(at_least_single(x.real), x.shape))

    def with_entries_squared(self) -> "Convolution":
        """But for entries that the border adds together."""
        return self._replace(filters=self.filters.square(), response=None)

    def _uses_fft(self, x: Tensor) -> bool:
        outputs, inputs, rows, columns = self.filters.shape
        if x.is_cpu and rows * columns <= _MOST_DIRECT_TAPS:
            return False
        # In multiplications for each pixel: copying out patches, against transforms and products.
        return inputs * rows * columns > _FFT_COST * (inputs + outputs) + inputs * outputs

    def _grid(self, shape: Shape) -> list[int]:
        """Large enough that nothing wraps into the result, unless it should."""
        if self.boundary == "circular":
            return list(shape[2:])
        extra = (taps - 1 if self.boundary != "valid" else 0 for taps in self.filters.shape[2:])
        return [smooth_size(side + more) for side, more in zip(shape[2:], extra, strict=True)]

    def _response(self, like: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
        if self.response:
            return self.response
        filters, grid = self.filters.to(like), self._grid(shape)
        if self.boundary == "circular":
            spectra = circular_spectrum(filters, grid)
        else:
            spectra = torch.fft.rfft2(filters.flip(-2, -1), grid).conj().resolve_conj()
        return spectra, spectra.conj().resolve_conj()

    def _through_spectra(self, x: Tensor) -> Tensor:
        spectra, grid, taps = self._response(x, x.shape)[0], self._grid(x.shape), self.filters.shape
        if self.boundary == "circular":
            return _mixed(x, spectra, grid)
        x = extend_all(x, taps[2:], self.boundary)
        return _mixed(x, spectra, grid)[..., : x.shape[2] - taps[2] + 1, : x.shape[3] - taps[3] + 1]

    def _back_through_spectra(self, y: Tensor, shape: Shape) -> Tensor:
        x = _mixed(y, self._response(y, shape)[1].transpose(0, 1), self._grid(shape))
        if self.boundary == "circular":
            return x
        taps = self.filters.shape[2:]
        x = x[..., : y.shape[2] + taps[0] - 1, : y.shape[3] + taps[1] - 1]
        return fold_all(x, taps, self.boundary)

    def _as_patches(self, like: Tensor) -> tuple[tuple[int, int], Tensor]:
        """The patch whose pixels become channels, and the filters for those channels.

        A CPU's convolution is slow on one channel, above all backwards, so that gets a row.
        """
        outputs, inputs, rows, columns = (filters := self.filters.to(like).flip(-2, -1)).shape
        if not like.is_cpu:
            return (rows, columns), filters.reshape(outputs, -1, 1, 1)
        return ((1, columns), filters.permute(0, 3, 2, 1)) if inputs == 1 else ((1, 1), filters)

    def _check(self, shape: Shape) -> None:
        check_images("Convolution", shape)
        if shape[1] != self.filters.shape[1]:
            raise ValueError(f"filters take {self.filters.shape[1]} channels, not {shape[1]}")
        for dim in (-2, -1):
            check_reach(self.boundary, self.filters.shape[dim], shape[dim])


def _mixed(x: Tensor, spectra: Tensor, grid: list[int]) -> Tensor:
    """Each frequency of x times its (outputs, inputs) matrix."""
    products = torch.fft.rfft2(x, grid).unsqueeze(1) * spectra
    summed = products.sum(2) if x.shape[1] > 1 else products.squeeze(2)
    result: Tensor = torch.fft.irfft2(summed, grid)
    return result


def _peak_power(filters: Tensor, grid: list[int]) -> Tensor:
    """The largest eigenvalue of L*L, or of LL* if that is the smaller matrix, at any frequency."""
    tall = filters if len(filters) >= filters.shape[1] else filters.transpose(0, 1)
    # The filters' correlations are small, so only they need a transform of the full size.
    lags = [2 * taps - 1 for taps in filters.shape[2:]]
    spectra = torch.fft.rfft2(tall, lags)
    gram = contracted("kihw,kjhw->ijhw", spectra.conj(), spectra)
    correlations = torch.fft.fftshift(torch.fft.irfft2(gram, lags), (2, 3))
    power = circular_spectrum(correlations, grid).flatten(2).permute(2, 0, 1)
    if power.shape[-1] == 1:
        return power.real.amax()
    peak = torch.linalg.eigvalsh(power.detach())[:, -1].argmax(0, keepdim=True)
    largest: Tensor = torch.linalg.eigvalsh(power[peak])[0, -1]
    return largest
