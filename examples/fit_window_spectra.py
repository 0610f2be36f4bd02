"""Fit the spectra of sharp and of blurred photographs, by which an unknown blur is judged.

    python examples/fit_window_spectra.py SHARP_PHOTOGRAPHS window-spectra.safetensors

It takes about two minutes. The packaged file is torchdr/data/window-spectra.safetensors.
"""

import itertools
import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from torchdr import kernels
from torchdr import operators as op
from torchdr.files.images import SUFFIXES, read_image
from torchdr.imaging.blind import criterion, spectra
from torchdr.imaging.blind.region import normalised
from torchdr.imaging.light import to_linear, to_srgb
from torchdr.training import camera
from torchdr.training.draws import chance, log_uniform, uniform

SPECTRA, STEPS, CROPS, SIDE = 256, 25, 24, 256


def photographed(scene):
    """A (C, H, W) scene through a camera that shook or was out of focus."""
    kind = ("shake", "shake", "shake", "motion", "disk")[torch.randint(5, ())]
    kernel = camera.random_kernel(kind, round(log_uniform(9, 51)) | 1)
    light = to_linear(scene)
    light = camera.with_highlights(light) if chance(0.5) else light
    image = to_srgb(camera.blurred(light, kernel)[0])
    detail = image - op.Blur(kernels.gaussian(5, 1.0))(image[None])[0]
    return (image + uniform(0, 1) * detail).clamp(0, 1)  # Cameras sharpen.


def windows(image, factors, is_blurred):
    """The spectra of the strongest windows of random crops, turned and mirrored."""
    for crop in range(CROPS):
        factor = factors[crop // 8 % len(factors)]
        sides = [min(SIDE * (1 + crop % 3 // 2), side) for side in image.shape[1:]]
        top, left = (torch.randint(image.shape[d] - sides[d] + 1, ()) for d in (-2, -1))
        part = image[:, top : top + sides[0], left : left + sides[1]]
        part = normalised((photographed(part) if is_blurred else part).mean(0))
        part = spectra.reduced((part.T if crop & 4 else part).rot90(crop), factor)
        if min(part.shape) > spectra.WINDOW:
            power, _ = criterion.strongest(part, torch.zeros_like(part), criterion.WINDOWS)
            yield power * (0.5 * torch.randn(len(power), 1)).exp() + 1e-7


def mixture(power):
    """By expectation and maximisation, from randomly chosen windows."""
    floor = criterion.LEAKAGE * power.mean(1, keepdim=True)
    chosen = power[torch.randperm(len(power))[:SPECTRA]]
    variances = chosen + 0.3 * chosen.mean(1, keepdim=True) * power.mean(0) / power.mean()
    log_shares = torch.zeros(len(chosen))
    for _ in range(STEPS):
        belongs = (criterion.log_likelihoods(power, variances) + log_shares).softmax(1)
        belongs = belongs.clamp_min(1e-9)
        variances = belongs.T @ power.maximum(floor) / belongs.sum(0)[:, None]
        log_shares = belongs.mean(0).log()
    return {"log_spectra": variances.log().half(), "log_shares": log_shares}


def main(folder, output):
    torch.manual_seed(0)
    files = sorted(each for each in Path(folder).rglob("*") if each.suffix.lower() in SUFFIXES)
    images = [read_image(each)[0].tensor() for each in files]
    fitted = {}
    for kind, factors in itertools.product(("sharp", "blurred"), ((1,), criterion.FACTORS[1:])):
        power = [each for x in images for each in windows(x, factors, kind == "blurred")]
        for key, value in mixture(torch.cat(power)).items():
            fitted[f"{kind}.{factors[0]}.{key}"] = value
    save_file(fitted, output)
    print(f"Fitted to {len(images)} photographs, and wrote {output}")


if __name__ == "__main__":
    main(*sys.argv[1:])
