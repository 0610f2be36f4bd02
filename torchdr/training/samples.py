"""Blurred and sharp pairs made on the fly. Each depends only on the seed, step and index."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import v2

from torchdr.files.images import find_images, read_image
from torchdr.imaging import kernels
from torchdr.operators import Blur
from torchdr.training.config import Data

Option = TypeVar("Option")

_VALIDATION_SIDE = 192
_MOST_VALIDATION_IMAGES = 16
_VALIDATION_KERNELS = 4


class Batch(NamedTuple):
    """The network's four arguments, and the right answer."""

    observed: Tensor
    kernel: Tensor
    noise: Tensor
    contrast: Tensor
    sharp: Tensor


class Samples:
    def __init__(self, data: Data, seed: int) -> None:
        self.data, self.seed = data, seed
        self.folders = [_images_in(folder) for folder in data.folders]
        self.read = lru_cache(maxsize=512)(_read)
        self.flip = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def batch(self, step: int, indices: Sequence[int]) -> Batch:
        with _seeded(self.seed, step):
            size = self._kernel_size()
        samples = []
        for index in indices:
            with _seeded(self.seed, step, index + 1):
                samples.append(self._sample(size))
        return Batch(*(torch.stack(column) for column in zip(*samples, strict=True)))

    def validation(self) -> list[Batch]:
        """The same pairs for every seed, with exact kernels and evenly spread noise."""
        low, high = self.data.noise
        levels = np.geomspace(low, high, 2 * _VALIDATION_KERNELS + 1)[1::2] / 255
        batches = []
        for index, path in enumerate(_images_in(self.data.validation)[:_MOST_VALIDATION_IMAGES]):
            image = _read(path)[:3].mean(0, keepdim=True)
            image = v2.Resize(_VALIDATION_SIDE)(image)
            image = v2.CenterCrop(_VALIDATION_SIDE)(image)
            for draw, noise in enumerate(levels.tolist()):
                with _seeded(index, draw):
                    kernel = self._kernel(self._kernel_size())
                    observed, sharp = _blurred(image, kernel)
                    observed = observed + noise * torch.randn_like(observed)
                sample = (observed, kernel[None], torch.tensor(noise), observed.std(), sharp)
                batches.append(Batch(*(tensor[None] for tensor in sample)))
        return batches

    def _sample(self, size: int) -> tuple[Tensor, ...]:
        kernel, inexact = self._kernel(size), _uniform(0, 1) < self.data.inexact
        observed, sharp = _blurred(self._patch(), _perturbed(kernel) if inexact else kernel)
        low, high = self.data.noise
        noise = (_uniform(math.sqrt(low), math.sqrt(high)) ** 2) / 255
        if inexact:
            noise = max(noise * _uniform(0.3, 1), low / 255)
        grain = torch.randn_like(observed)
        if inexact and _uniform(0, 1) < 0.5:  # Cameras smooth their noise a little.
            smoothing = kernels.gaussian(3, _uniform(0.3, 0.55))
            grain = Blur(smoothing / smoothing.norm())(grain[None])[0]
            noise_seen = noise * 0.85
        else:
            noise_seen = noise
        observed = observed + noise * grain
        # In use, the noise is an estimate, and the contrast is that of a whole image.
        told = noise_seen * math.exp(0.04 * float(torch.randn(())))
        contrast = (observed.std() * math.exp(_uniform(-0.1, 0.5))).clamp_min(_uniform(0.03, 0.2))
        return observed, kernel[None], torch.tensor(told), contrast, sharp

    def _patch(self) -> Tensor:
        image, crop = self.read(_choice(_choice(self.folders))), self.data.crop
        side = min(round(crop / min(_uniform(0.4, 1.15), 1)), *image.shape[-2:])
        patch = self.flip(v2.Resize(crop)(v2.RandomCrop(side)(image)))
        mix = torch.rand(len(patch)).square() + 1e-3
        patch = torch.einsum("c,chw->hw", mix / mix.sum(), patch).clamp(0, 1)[None]
        patch = patch.mT if _uniform(0, 1) < 0.5 else patch
        patch = 1 - patch if _uniform(0, 1) < 0.3 else patch
        return patch ** math.exp(_uniform(-0.35, 0.35)) * _uniform(0.7, 1.2)

    def _kernel_size(self) -> int:
        smallest, largest = self.data.kernel_size
        return _choice(range(smallest, largest + 1)) | 1

    def _kernel(self, size: int) -> Tensor:
        kind = _choice(self.data.kernels)
        if kind == "shake":
            kernel = kernels.shake(size)
            if _uniform(0, 1) < 0.7:
                kernel = Blur(kernels.gaussian(3, _uniform(0.25, 0.65)), "zero")(
                    kernel[None, None]
                )[0, 0]
        elif kind == "gaussian":
            kernel = kernels.gaussian(size, _uniform(0.4, size / 7))
        elif kind == "disk":
            kernel = kernels.disk(_uniform(0.8, size / 3))
        else:
            kernel = kernels.motion(_uniform(2, size - 1), _uniform(0, 180))
        return torch.nn.functional.pad(kernel / kernel.sum(), [(size - len(kernel)) // 2] * 4)


def _blurred(image: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    reach = len(kernel) // 2
    return Blur(kernel, "valid")(image[None])[0], image[:, reach:-reach, reach:-reach]


def _perturbed(kernel: Tensor) -> Tensor:
    """A kernel like this one: uneven along its path, and with a faint halo."""
    halo = Blur(kernels.gaussian(7, _uniform(0.6, 2.0)), "zero")(kernel[None, None])[0, 0]
    uneven = kernel * (_uniform(0, 0.3) * torch.randn_like(kernel)).exp()
    mixed = uneven.lerp(halo, _uniform(0, 0.12))
    return mixed / mixed.sum()


def _images_in(folder: str) -> list[Path]:
    if not Path(folder).is_dir():
        raise ValueError(f"the folder {folder!r} does not exist")
    if not (paths := find_images(Path(folder))):
        raise ValueError(f"the folder {folder!r} holds no images")
    return paths


def _read(path: Path) -> Tensor:
    return read_image(path)[0].unit_range()


@contextmanager
def _seeded(*keys: int) -> Iterator[None]:
    """torchvision's transforms draw from the global generator, so seed it and put it back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(keys).generate_state(1)[0]))
        yield


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def _choice(options: Sequence[Option]) -> Option:
    return options[int(torch.randint(len(options), ()))]
