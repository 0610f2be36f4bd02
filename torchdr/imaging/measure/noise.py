"""Estimating the noise of blurred images, from the frequencies that the blur has emptied."""

import math

import torch
from torch import Tensor

from torchdr.core.batch import flat, ratio

_SIDE = 8
_QUIET_FREQUENCIES = 16
_MOST_BLOCKS = 20_000
# The median of χ² with k degrees of freedom over k, after Wilson and Hilferty.
_MEDIAN_ENERGY = (1 - 2 / (9 * _QUIET_FREQUENCIES)) ** 3
_MOST_SEAM_SAMPLES = 2**18
# The noise that restores a JPEG best, for the roughness of its seams. Fitted at qualities 50 to 97.
_NOISE_OF_SEAMS = 0.47
_MOST_BESIDE = 1.1
_LEAST_OFFSET = 0.5


def estimate_noise(images: Tensor, kernels: Tensor, pedestal: Tensor | None = None) -> Tensor:
    """The (B,) standard deviation of the noise in (B, C, H, W) images; 0 if too small to tell.

    Blocks are cosine-transformed. The noise is read from the frequencies that the kernel passes
    least, in the half of the blocks that has least detail at the other ones. With a `pedestal`, the
    variance grows with the brightness above that, and is given at the mean brightness.
    """
    if min(images.shape[-2:]) < _SIDE:
        return images.new_zeros(len(images))
    blocks, quiet, detail = _energies(images, kernels)
    darkest, brightest = blocks.amin(-1), blocks.amax(-1)
    counts = brightest > darkest  # Padding and saturated areas are constant.
    if pedestal is not None:
        means = (flat(images).mean(1, keepdim=True), blocks.mean(-1))
        quiet = quiet * ratio(*(each - pedestal[:, None] for each in means))
    else:
        # Where the image is clipped, so is its noise.
        clear = counts & (darkest > darkest.amin(1, True)) & (brightest < brightest.amax(1, True))
        counts = clear.where(20 * clear.sum(1, True) >= counts.sum(1, True), counts)
        counts = counts & (detail <= _median(detail, counts)[:, None])
    variance = _median(quiet, counts).nan_to_num(0) / (_QUIET_FREQUENCIES * _MEDIAN_ENERGY)
    noise = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()
    return noise.maximum(_noise_of_jpeg(images))


def estimate_offset(images: Tensor, kernels: Tensor) -> Tensor:
    """The (B,) level at which images of photon counts would have no noise.

    The variance is a line in the brightness, and this is its root: the camera's offset, or a
    little less with read noise. It is 0 unless the dark blocks are clearly too quiet for that.
    """
    if min(images.shape[-2:]) < _SIDE:
        return images.new_zeros(len(images))
    blocks, quiet, _ = _energies(images.detach(), kernels)
    means = blocks.mean(-1)
    dark = means <= means.quantile(0.3, 1, keepdim=True)
    bright = means > means.mean(1, keepdim=True).maximum(means.quantile(0.8, 1, keepdim=True))
    (low, low_noise), (high, high_noise) = (
        [_median(each, group) for each in (means, quiet)] for group in (dark, bright)
    )
    # Two standard errors of each median, in the direction that lowers the root.
    low_doubt, high_doubt = ((_QUIET_FREQUENCIES / 12 * g.sum(1)) ** -0.5 for g in (dark, bright))
    low_noise, high_noise = low_noise * (1 + low_doubt), high_noise * (1 - high_doubt)
    zero = low - ratio(low_noise * (high - low), high_noise - low_noise)
    return zero.where((high_noise > low_noise) & (zero > _LEAST_OFFSET * low) & (low > 0), 0)


def _energies(images: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The blocks, and the (B, N) energy of each at the quiet frequencies and at the others."""
    blocks, basis = _blocks(images), _cosines(images)
    energy = (blocks @ torch.kron(basis, basis)[1:].T).square()
    rank = flat(_expected_signal(kernels, basis))[:, 1:].argsort(stable=True).argsort()
    is_quiet = rank < _QUIET_FREQUENCIES
    quiet, detail = (energy @ torch.stack([is_quiet, ~is_quiet], -1).to(energy)).unbind(-1)
    return blocks, quiet, detail


def _noise_of_jpeg(images: Tensor) -> Tensor:
    """JPEG empties the quiet frequencies, and leaves its error in the seams between its blocks.

    Those show as a rough line every 8 pixels, both down and across, wherever the image was cropped.
    """
    if min(images.shape[-2:]) < 4 * _SIDE:
        return images.new_zeros(len(images))
    stride = math.ceil(images[0].numel() / _MOST_SEAM_SAMPLES)
    lines = (images[..., ::stride].mT, images[..., ::stride, :])
    slopes = [each.diff() for each in lines]
    rough = torch.stack([_by_phase(each.diff(2)) for each in slopes], 1)
    steep = torch.stack([_by_phase(each[..., 1:-1]) for each in slopes], 1)
    (seam, phase), usual = rough.max(-1), rough.sort().values[..., (_SIDE - 1) // 2]
    chance = 4 / math.sqrt(lines[0][0].numel() / _SIDE)
    # A pattern that repeats every 8 pixels is blurred, so it is steep beside its edges too.
    beside = (steep.roll(1, -1) + steep.roll(-1, -1)).gather(-1, phase[..., None])[..., 0] / 2
    has_seams = (seam > (1.05 + chance) * usual) & (beside < _MOST_BESIDE * steep.mean(-1))
    return _NOISE_OF_SEAMS * (seam - usual / 2).mean(1) * has_seams.all(1)


def _by_phase(differences: Tensor) -> Tensor:
    """(B, 8): their mean size, for each position along a line modulo 8."""
    return differences.abs().mean((1, 2)).unfold(1, _SIDE, _SIDE).mean(1)


def _median(values: Tensor, counts: Tensor) -> Tensor:
    """Of the values that count, or NaN. By sorting, since `median` is not deterministic on CUDA."""
    middle = (counts.sum(1, keepdim=True) - 1).clamp_min_(0) // 2
    return values.where(counts, math.nan).sort().values.gather(1, middle)[:, 0]


def _blocks(images: Tensor) -> Tensor:
    """(B, N, 64)."""
    # An odd stride keeps most blocks off the grid of a JPEG.
    stride = max(math.ceil(math.sqrt(images[0].numel() / _MOST_BLOCKS)), 5) | 1
    blocks = images.unfold(2, _SIDE, stride).unfold(3, _SIDE, stride)
    return blocks.reshape(len(images), -1, _SIDE**2)


def _cosines(like: Tensor) -> Tensor:
    index = torch.arange(_SIDE, dtype=like.dtype, device=like.device)
    basis = (math.pi / _SIDE * index[:, None] * (index + 0.5)).cos()
    return basis / basis.norm(dim=1, keepdim=True)


def _expected_signal(kernels: Tensor, basis: Tensor) -> Tensor:
    """Each coefficient's energy in a blurred image whose power falls as 1/f², as is usual."""
    size = 2 * max(*kernels.shape[-2:], 32)
    frequency = torch.fft.fftfreq(size, dtype=basis.dtype, device=basis.device).square()
    power = torch.fft.fft2(kernels.detach(), (size, size)).abs().square().mean(1)
    power = power / (frequency[:, None] + frequency + size**-2)
    response: Tensor = torch.fft.fft(basis, size).abs().square()
    # The slight tilt decides ties, as of a symmetric kernel, the same way on every device.
    tilt = 1 + 1e-3 * torch.arange(_SIDE, dtype=basis.dtype, device=basis.device)
    return response @ power @ response.T * tilt
