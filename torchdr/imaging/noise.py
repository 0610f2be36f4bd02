"""Estimating the noise of a blurred image, from the frequencies that the blur has emptied."""

import math

import torch
from torch import Tensor

_SIDE = 8
_QUIET_FREQUENCIES = 16
_MOST_BLOCKS = 20_000
# The median of χ² with k degrees of freedom over k, after Wilson and Hilferty.
_MEDIAN_ENERGY = (1 - 2 / (9 * _QUIET_FREQUENCIES)) ** 3


def estimate_noise(image: Tensor, kernel: Tensor, *, photons: bool = False) -> Tensor:
    """The standard deviation of the noise in one (C, H, W) image; 0 if it is too small to tell.

    Blocks are cosine-transformed. The noise is read from the frequencies that the (C or 1, h, w)
    kernel passes least, in the half of the blocks that has least detail at the other ones.
    With `photons`, the variance grows with the brightness, and is given at the mean brightness.
    """
    blocks = _blocks(image)
    if len(blocks) == 0:
        return image.new_zeros(())
    basis = _cosines(image)
    coefficients = (basis @ blocks @ basis.T).flatten(1)
    energy = coefficients[:, 1:].square()
    if photons:
        energy = energy * (image.mean() / blocks.mean((1, 2)))[:, None]
    order = _expected_signal(kernel.to(image), basis).flatten()[1:].argsort(stable=True)
    quiet = energy[:, order[:_QUIET_FREQUENCIES]].mean(1)
    detail = energy[:, order[_QUIET_FREQUENCIES:]].mean(1)
    if not photons:
        # Where the image is clipped, so is its noise.
        low, high = image.aminmax()
        clear = ((blocks == low) | (blocks == high)).sum((1, 2)) <= 1
        if clear.sum() >= max(len(blocks) // 20, 1):
            quiet, detail = quiet[clear], detail[clear]
        quiet = quiet[detail <= detail.median()]
    return (quiet.median() / _MEDIAN_ENERGY).sqrt()


def _blocks(image: Tensor) -> Tensor:
    """(N, 8, 8) blocks that are not constant, as padding and saturated areas are."""
    if min(image.shape[-2:]) < _SIDE:
        return image.new_zeros(0, _SIDE, _SIDE)
    # An odd stride keeps most blocks off the grid of a JPEG.
    stride = max(math.ceil(math.sqrt(image.numel() / _MOST_BLOCKS)), 5) | 1
    blocks = image.unfold(1, _SIDE, stride).unfold(2, _SIDE, stride).reshape(-1, _SIDE, _SIDE)
    return blocks[blocks.amax((1, 2)) > blocks.amin((1, 2))]


def _cosines(like: Tensor) -> Tensor:
    index = torch.arange(_SIDE, dtype=like.dtype, device=like.device)
    basis = (math.pi / _SIDE * index[:, None] * (index + 0.5)).cos()
    return basis / basis.norm(dim=1, keepdim=True)


def _expected_signal(kernel: Tensor, basis: Tensor) -> Tensor:
    """Each coefficient's energy in a blurred image whose power falls as 1/f², as is usual."""
    size = 2 * max(*kernel.shape[-2:], 32)
    frequency = torch.fft.fftfreq(size, dtype=basis.dtype, device=basis.device).square()
    power = torch.fft.fft2(kernel, (size, size)).abs().square().mean(0)
    power = power / (frequency[:, None] + frequency + size**-2)
    response: Tensor = torch.fft.fft(basis, size).abs().square()
    # The slight tilt decides ties, as of a symmetric kernel, the same way on every device.
    tilt = 1 + 1e-3 * torch.arange(_SIDE, dtype=basis.dtype, device=basis.device)
    return response @ power @ response.T * tilt
