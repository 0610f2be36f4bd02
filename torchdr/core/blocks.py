"""Several tensors laid end to end in one real (B, N) tensor."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdr.core.batch import flat, from_pairs, to_pairs


@dataclass(frozen=True)
class Blocks:
    """The shape of one sample of each tensor. A complex one is stored as pairs."""

    shapes: tuple[tuple[int, ...], ...]
    are_complex: tuple[bool, ...]

    @classmethod
    def of(cls, tensors: Sequence[Tensor]) -> "Blocks":
        return cls(
            tuple(tuple(t.shape[1:]) for t in tensors), tuple(t.is_complex() for t in tensors)
        )

    @property
    def sizes(self) -> list[int]:
        kinds = zip(self.shapes, self.are_complex, strict=True)
        return [math.prod(shape) * (2 if is_complex else 1) for shape, is_complex in kinds]

    def join(self, tensors: Iterable[Tensor]) -> Tensor:
        kinds = zip(tensors, self.are_complex, strict=True)
        return torch.cat([flat(to_pairs(t) if is_complex else t) for t, is_complex in kinds], 1)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        parts = zip(x.split(self.sizes, 1), self.shapes, self.are_complex, strict=True)
        return tuple(
            from_pairs(part.unflatten(1, (*shape, 2))) if is_complex else part.unflatten(1, shape)
            for part, shape, is_complex in parts
        )
