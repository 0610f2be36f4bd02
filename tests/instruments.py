"""Skies and widefield stacks that do not share the models' assumptions.

Stars lie between pixels, the PSF that made the data is not the one that is given, and haze reaches
every slice.
"""

import numpy as np
import torch
from scipy import ndimage, signal

FINE = 4


def tensor(array):
    return torch.tensor(np.asarray(array), dtype=torch.float32)


def starlight(count, sigma, side=128, seed=0, faintest=40.0):
    """Gaussian stars of a power law's fluxes, at any place, and summed over each pixel."""
    rng, fine = np.random.default_rng(seed), np.zeros((FINE * side,) * 2)
    fluxes = (faintest * (rng.pareto(1.1, count) + 1)).clip(0, 750 * faintest)
    np.add.at(fine, tuple(rng.integers(0, FINE * side, (2, count))), fluxes)
    return ndimage.gaussian_filter(fine, FINE * sigma).reshape(side, FINE, side, FINE).sum((1, 3))


def exposed(light, sky=500.0, noise=4.0, seed=0):
    return sky + light + noise * np.random.default_rng(seed).standard_normal(light.shape)


def moffat_star(side, place, width):
    rows, columns = np.mgrid[:side, :side]
    spot = (1 + ((rows - place[0]) ** 2 + (columns - place[1]) ** 2) / width**2) ** -3.0
    return spot / spot.sum()


def peaks(image, height):
    is_top = image == ndimage.maximum_filter(image, 3)
    return is_top & (image - ndimage.median_filter(image, 7) > height)


def aberrated_psf(aperture, wavelength, index, voxel, shape, spherical):
    """By the angular spectrum, with so many waves of spherical aberration."""
    (depth, side, _), (slice_step, pixel) = shape, voxel
    frequency = np.fft.fftfreq(4 * side, pixel / 2)
    radial = np.hypot(frequency[:, None], frequency)
    rho = radial * wavelength / aperture
    pupil = (rho <= 1) * np.exp(2j * np.pi * spherical * (rho**4 - rho**2))
    axial = np.sqrt(((index / wavelength) ** 2 - radial**2).clip(0))
    depths = slice_step * np.arange(1 - depth, depth)[:, None, None]
    fields = np.fft.fftshift(np.fft.ifft2(pupil * np.exp(2j * np.pi * axial * depths)), (1, 2))
    binning = np.outer([1, 2, 1], [1, 2, 1])[None]
    psf = ndimage.convolve(abs(fields) ** 2, binning)[:, 2::2, 2::2]
    return psf / psf.sum()


def specimen(kind, shape, seed=0):
    rng, (depth, side, _) = np.random.default_rng(seed), shape
    if kind == "nucleus":
        z, y, x = (a - a.mean() for a in np.ogrid[:depth, :side, :side])
        texture = ndimage.gaussian_filter(rng.random(shape) ** 4, 0.9) ** 2
        return texture * ((6 * z / depth) ** 2 + (4 * y / side) ** 2 + (3 * x / side) ** 2 < 1)
    scene = np.zeros(shape)
    for _ in range(12):
        ends = rng.uniform((depth / 4, 0, 0), (0.75 * depth, side - 1, side - 1), (2, 3))
        scene[tuple(np.linspace(*ends, 2 * side).round().astype(int).T)] = 1
    return ndimage.gaussian_filter(scene, 0.8)


def widefield_stack(scene, psf, photons, offset=100, seed=0):
    light = signal.fftconvolve(scene, psf, "same").clip(0)
    counts = np.random.default_rng(seed).poisson(photons * (light / light.max() + 0.03))
    return (counts + offset).astype("u2")
