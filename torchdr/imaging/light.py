"""The sRGB transfer curve. A lens blurs light, not the values that encode it."""

import torch
from torch import Tensor


def to_linear(encoded: Tensor) -> Tensor:
    curved = ((encoded.clamp_min(0) + 0.055) / 1.055) ** 2.4
    return torch.where(encoded <= 0.04045, encoded / 12.92, curved)


def to_srgb(light: Tensor) -> Tensor:
    curved = 1.055 * light.clamp_min(0) ** (1 / 2.4) - 0.055
    return torch.where(light <= 0.0031308, 12.92 * light, curved)
