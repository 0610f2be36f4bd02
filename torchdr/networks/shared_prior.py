"""One `UNet` as the prior of every layer of an unrolled network."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdr.functions import MonotoneOperator
from torchdr.networks.starting_prior import LOG_RATE
from torchdr.networks.unet import Adapter, UNet


class Tuning(nn.Module):
    """What sets the layers apart: an adapter each, and factors that depend on the problem.

    Args:
        layers: Their number.
        width: That of the denoiser.
        traits: How many numbers describe a problem. Each should be of about size 1.
        factors: How many factors a layer has. Their logarithms are linear in the traits.
        hints: How many planes tell the denoiser about each pixel.
    """

    def __init__(self, layers: int, width: int, traits: int, factors: int, hints: int = 0) -> None:
        super().__init__()
        self.adapters = nn.ModuleList(Adapter(width, k > 0, hints) for k in range(layers))
        self.slopes = nn.Parameter(torch.zeros(factors, layers, 1 + traits))

    def factors(self, *traits: Tensor) -> Tensor:
        """(factors, layers, B), for (B,) traits. Untrained, all are 1."""
        columns = torch.stack(torch.broadcast_tensors(torch.ones_like(traits[0]), *traits), 1)
        return (LOG_RATE * (self.slopes.to(columns)[:, :, None] * columns).sum(-1)).exp()

    def priors(
        self, denoiser: UNet, levels: Tensor, hints: Tensor | None = None
    ) -> list[MonotoneOperator]:
        """Each layer's prox, for the (layers, B) noise that the denoiser is told."""
        return [_Layer(denoiser, *each, hints) for each in zip(self.adapters, levels, strict=True)]


class _Layer(MonotoneOperator):
    """Takes a volume slice by slice, and one by one any channels that are no colour image."""

    iterative = True

    def __init__(self, denoiser: UNet, adapter: Any, level: Tensor, hints: Tensor | None) -> None:
        super().__init__()
        self.denoiser, self.adapter, self.level, self.hints = denoiser, adapter, level, hints

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Any
    ) -> tuple[Tensor, Any]:
        together = 1 if x.is_complex() or x.shape[1] > 3 else x.shape[1]
        slices = x.reshape(-1, together, x[0, 0].numel() // x.shape[-2:].numel(), *x.shape[-2:])
        images = slices.transpose(1, 2).flatten(0, 1)
        levels = self.level.repeat_interleave(len(images) // len(x))
        memory = self.denoiser.as_layer(images, levels, self.adapter, warm, self.hints)
        result = memory.result.unflatten(0, (len(slices), -1)).transpose(1, 2)
        return result.reshape(x.shape), memory
