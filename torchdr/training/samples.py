"""Blurred and sharp pairs made on the fly. Each depends only on the seed, step and index."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import v2

from torchdr.files.images import find_images, read_image
from torchdr.imaging.measure.faults import without_stuck_pixels
from torchdr.imaging.measure.scene import measure, with_kernel_error
from torchdr.imaging.models.base import Task
from torchdr.training import camera
from torchdr.training.config import Data
from torchdr.training.draws import chance, choice, log_uniform, seeded, uniform

_VALIDATION_SIDE = 192
_MOST_VALIDATION_IMAGES = 16
_VALIDATION_KERNELS = 4
# What the noise estimate reads, as a share of the true error.
_SEEN_OF_SMOOTHED, _SEEN_OF_JPEG = 0.85, 0.9


class Batch(NamedTuple):
    """What the network is told, and the right answer."""

    observed: Tensor
    kernel: Tensor
    noise: Tensor
    contrast: Tensor
    sharp: Tensor
    is_blown: bool = False

    def task(self, device: torch.device) -> Task:
        observed, kernel, noise, contrast = (each.to(device) for each in self[:4])
        scene = measure(observed, kernel, noise, (0, 1))._replace(contrast=contrast)
        return Task(observed, kernel, scene, None, 0, None, is_blown=self.is_blown)


class Samples:
    def __init__(self, data: Data, seed: int) -> None:
        self.data, self.seed = data, seed
        self.validation_paths = _images_in(data.validation)[:_MOST_VALIDATION_IMAGES]
        self.folders = [_images_in(folder) for folder in data.folders]
        self.read = lru_cache(maxsize=512)(_read)
        self.flip = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def batch(self, step: int, indices: Sequence[int]) -> Batch:
        """The samples of a step share their shape, and whether they have blown highlights."""
        with seeded(self.seed, step):
            size, in_colour = self._kernel_size(), chance(self.data.colour)
            is_blown = chance(self.data.highlights)
        samples = []
        for index in indices:
            with seeded(self.seed, step, index + 1):
                scene = self._patch(in_colour)
                scene = camera.with_highlights(scene) if is_blown else scene
                samples.append(self._sample(scene, size))
        observed, kernel, noise, contrast, sharp = map(torch.stack, zip(*samples, strict=True))
        return Batch(observed, kernel, noise, contrast, sharp, is_blown)

    def validation(self) -> list[Batch]:
        """The same grey pairs for every seed, with exact kernels and evenly spread noise."""
        least, most = self.data.noise
        levels = np.geomspace(least, most, 2 * _VALIDATION_KERNELS + 1)[1::2] / 255
        batches = []
        for index, path in enumerate(self.validation_paths):
            image = v2.Resize(2 * _VALIDATION_SIDE)(_read(path).mean(0, keepdim=True))
            image = v2.CenterCrop(_VALIDATION_SIDE)(image)
            for draw, noise in enumerate(levels.tolist()):
                with seeded(index, draw):
                    kernel = camera.random_kernel(choice(self.data.kernels), self._kernel_size())
                    observed, sharp = camera.blurred(image, kernel)
                    observed = camera.stored(observed + noise * torch.randn_like(observed))
                contrast = observed.std().clamp_min(0.01)
                told = with_kernel_error(torch.tensor(noise), contrast)
                sample = (observed, kernel[None], told, contrast, sharp)
                batches.append(Batch._make([*(each[None] for each in sample), False]))
        return batches

    def _sample(self, scene: Tensor, size: int) -> tuple[Tensor, ...]:
        data, (low, high) = self.data, self.data.noise
        kernel, inexact = camera.random_kernel(choice(data.kernels), size), chance(data.inexact)
        blur, kernel = camera.true_and_given(kernel) if inexact else (kernel, kernel)
        clean, sharp = camera.blurred(scene, blur)
        noise, smoothed = log_uniform(low, high), inexact and chance(0.5)
        # Heavy noise would hide the error of a kernel or of JPEG.
        quality = round(uniform(60, 96)) if chance(data.jpeg) else None
        if inexact or quality:
            noise = min(noise, log_uniform(low, high))
        grain = camera.grain(clean, smoothed=smoothed, photons=chance(data.photons))
        observed = camera.stored(clean + noise / 255 * grain, quality)

        # In use, the noise is an estimate, and the contrast is that of a whole image.
        seen = torch.tensor(noise / 255 * (_SEEN_OF_SMOOTHED if smoothed else 1))
        if quality:
            seen = _SEEN_OF_JPEG * (observed - clean.clamp(0, 1)).std()
        contrast = (observed.std() * log_uniform(0.9, 1.6)).clamp_min(uniform(0.04, 0.22))
        told = with_kernel_error(seen * log_uniform(0.94, 1.06), contrast)
        if chance(data.stuck_pixels):
            faulty = camera.with_stuck_pixels(observed)
            observed = without_stuck_pixels(faulty[None], kernel[None, None], told[None])[0]
        return observed, kernel[None], told, contrast, sharp

    def _patch(self, in_colour: bool) -> Tensor:
        """The busier of two random crops, since a blank one teaches little."""
        image = self.read(choice(choice(self.folders)))
        side = min(round(self.data.crop / min(uniform(0.4, 1.2), 1)), *image.shape[-2:])
        patch = max((v2.RandomCrop(side)(image) for _ in range(2)), key=lambda p: p.diff().std())
        patch = self.flip(v2.Resize(self.data.crop)(patch))[torch.randperm(3)]
        if not in_colour:
            mix = torch.rand(3).square() + 1e-3
            patch = torch.einsum("c,chw->hw", mix / mix.sum(), patch)[None]
        patch = patch.mT if chance(0.5) else patch
        patch = 1 - patch if chance(0.2) else patch
        return patch.clamp(0, 1) ** log_uniform(0.7, 1.4) * uniform(0.8, 1)

    def _kernel_size(self) -> int:
        smallest, largest = self.data.kernel_size
        return choice(range(smallest, largest + 1)) | 1


def _images_in(folder: str) -> list[Path]:
    if not Path(folder).is_dir():
        raise ValueError(f"the folder {folder!r} does not exist")
    if not (paths := find_images(Path(folder))):
        raise ValueError(f"the folder {folder!r} holds no images")
    return paths


def _read(path: Path) -> Tensor:
    """(3, H, W)."""
    image = read_image(path)[0].unit_range()
    return image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)
