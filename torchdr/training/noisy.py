"""Noisy and clean pairs for a denoiser. Each depends only on the seed, step and index."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdr.training import camera
from torchdr.training.config import NoisyData
from torchdr.training.draws import chance, choice, log_uniform, seeded, spread
from torchdr.training.photographs import Photographs

_VALIDATION_LEVELS = 3


class NoisyBatch(NamedTuple):
    noisy: Tensor
    noise: Tensor
    clean: Tensor

    def outcome(self, network: nn.Module, device: torch.device) -> tuple[Tensor, Tensor]:
        return network(self.noisy.to(device), self.noise.to(device)), self.clean.to(device)


class NoisySamples:
    def __init__(self, data: NoisyData, seed: int) -> None:
        self.data, self.seed, self.photographs = data, seed, Photographs(data)

    def batch(self, step: int, indices: Sequence[int]) -> NoisyBatch:
        with seeded(self.seed, step):
            kind = choice(self.data.images)
        samples = []
        for index in indices:
            with seeded(self.seed, step, index + 1):
                clean = self.photographs.scene(kind)
                noise = torch.tensor(log_uniform(*self.data.noise) / 255)
                is_white = clean.is_complex() or not chance(self.data.smoothed)
                grain = camera.grain(clean, smoothing=0 if is_white else 0.5, photons=False)
                samples.append((clean + noise * grain, noise, clean))
        return NoisyBatch(*map(torch.stack, zip(*samples, strict=True)))

    def validation(self) -> list[NoisyBatch]:
        """The same grey pairs for every seed, with evenly spread noise."""
        noise, batches = torch.tensor(spread(self.data.noise, _VALIDATION_LEVELS)) / 255, []
        for index, image in enumerate(self.photographs.validation()):
            clean = image.expand(len(noise), -1, -1, -1)
            with seeded(index):
                noisy = clean + noise.view(-1, 1, 1, 1) * torch.randn(clean.shape)
            batches.append(NoisyBatch(noisy, noise, clean))
        return batches
