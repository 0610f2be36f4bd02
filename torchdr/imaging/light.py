"""Colour: luma and chroma, and the sRGB curve, since a lens blurs light and not its encoding."""

import torch
from torch import Tensor

from torchdr.core.precision import contracted
from torchdr.core.tables import tabulated


@tabulated
def luma_and_chroma(like: Tensor) -> Tensor:
    """Orthonormal, so noise stays white and keeps its level."""
    rows = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]], dtype=torch.float64, device="cpu")
    return torch.nn.functional.normalize(rows).to(like)


def mixed(matrix: Tensor, image: Tensor) -> Tensor:
    """The matrix times the channels of each pixel, in the image's own precision."""
    return contracted("pc,bchw->bphw", matrix, image)


def to_linear(encoded: Tensor) -> Tensor:
    curved = ((encoded.clamp_min(0) + 0.055) / 1.055) ** 2.4
    return torch.where(encoded <= 0.04045, encoded / 12.92, curved)


def to_srgb(light: Tensor) -> Tensor:
    curved = 1.055 * light.clamp_min(0) ** (1 / 2.4) - 0.055
    return torch.where(light <= 0.0031308, 12.92 * light, curved)
