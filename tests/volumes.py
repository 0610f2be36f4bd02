"""Simulated microscope stacks."""

import numpy as np
import torch
from scipy import ndimage, signal


def widefield_psf(depth=15, side=25, aperture=0.22, defocus=0.9):
    """Scalar diffraction at a round pupil, whose radius is in cycles for each pixel."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2)) / aperture
    phases = defocus * (np.arange(depth) - depth // 2)[:, None, None] * frequency**2
    field = np.fft.fftshift(np.fft.ifft2((frequency < 1) * np.exp(1j * phases)), (1, 2))
    middle = slice(64 - side // 2, 65 + side // 2)
    psf = np.abs(field[:, middle, middle]) ** 2
    return psf / psf.sum()


def cells(shape, seed=0, count=8):
    """Hollow shells and grainy balls."""
    rng, volume = np.random.default_rng(seed), np.zeros(shape)
    grain = ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)
    for index in range(count):
        z, y, x = (
            each - rng.uniform(0.2, 0.8) * each.size for each in np.ogrid[*map(slice, shape)]
        )
        outside = np.sqrt((1.5 * z) ** 2 + y**2 + x**2) - rng.uniform(5, 12)
        ball = (0.5 - outside).clip(0, 1) * (0.5 + 0.15 * grain / grain.std()).clip(0)
        volume += rng.uniform(0.4, 1) * (ball if index % 2 else np.exp(-((outside / 1.2) ** 2)))
    return volume


def photographed(volume, psf, peak, background=0.02):
    """The counts, and the sharp volume that they show."""
    scene = volume / volume.max() + background
    blurred = signal.fftconvolve(scene, psf, "valid").clip(0)
    gain, inner = peak / blurred.max(), tuple(slice(n // 2, -(n // 2)) for n in psf.shape)
    counts = np.random.default_rng(0).poisson(gain * blurred)
    return torch.tensor(counts).float(), torch.tensor(gain * scene[inner]).float()


def psnr(result, sharp):
    return float(10 * (sharp.max() ** 2 / (result - sharp).square().mean()).log10())
