"""A sum of functions of several tensors, as one function of those tensors laid end to end."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr.core.batch import Scalar, per_sample
from torchdr.core.blocks import Blocks
from torchdr.core.component import ComponentList
from torchdr.functions.base import Function, MonotoneOperator


class BlockOperator(MonotoneOperator):
    """x ↦ (dⱼ·Aⱼ(dⱼxⱼ))ⱼ, where the (B, blocks) `units` hold the dⱼ, which are 1 by default."""

    is_selectable = False
    units: Tensor | None

    def __init__(
        self,
        parts: Sequence[MonotoneOperator],
        blocks: Blocks | None = None,
        units: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.parts: ComponentList[Any] = ComponentList(parts)
        self.blocks, self.iterative = blocks, any(each.iterative for each in parts)
        self.store("units", units)

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return self._mapped(x, step, 1, lambda j, *call: self.parts[j].resolvent(*call))

    def inverse_resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return self._mapped(x, step, -1, lambda j, *call: self.parts[j].inverse_resolvent(*call))

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Any
    ) -> tuple[Tensor, Any]:
        """Its warm start is a tuple, with that of each part."""
        starts = list(warm or [None] * len(self.parts))

        def resolve(j: int, block: Tensor, step: Tensor) -> Tensor:
            result, starts[j] = self.parts[j].inexact_resolvent(block, step, tolerance, starts[j])
            return result

        return self._mapped(x, step, 1, resolve), tuple(starts)

    def prepare(self, x: Tensor) -> MonotoneOperator:
        assert self.blocks is not None
        pairs = zip(self.parts, self.blocks.split(x), strict=True)
        return self._replace(parts=ComponentList(part.prepare(block) for part, block in pairs))

    def typical_norm(self, x: Tensor) -> Tensor:
        norms = self._each(x, 1, lambda part, block: part.typical_norm(block))
        return (norms if self.units is None else norms / self.units).norm(dim=1)

    def _mapped(self, x: Tensor, step: Scalar, power: int, call: Callable[..., Tensor]) -> Tensor:
        """Call each part in its own units. A primal variable has `power` 1, and a dual one −1."""
        assert self.blocks is not None
        step, blocks = per_sample(step, x, "step").reshape(-1, 1), self.blocks.split(x)
        if self.units is None:
            results = [call(j, u, per_sample(step[:, 0], u)) for j, u in enumerate(blocks)]
            return self.blocks.join(results)
        factors = self.units.to(x) ** power
        steps, results = step * factors.square(), []
        for j, block in enumerate(blocks):
            factor = per_sample(factors[:, j], block)
            results.append(call(j, block * factor, per_sample(steps[:, j], block)) / factor)
        return self.blocks.join(results)

    def _each(self, x: Tensor, power: int, measure: Callable[[Any, Tensor], Tensor]) -> Tensor:
        """A number for each sample and part."""
        assert self.blocks is not None
        blocks = list(self.blocks.split(x))
        if self.units is not None:
            blocks = [u * per_sample(self.units[:, j] ** power, u) for j, u in enumerate(blocks)]
        return torch.stack([measure(*pair) for pair in zip(self.parts, blocks, strict=True)], 1)


class BlockSum(BlockOperator, Function):
    """x ↦ Σⱼ fⱼ(dⱼxⱼ)."""

    prox, prox_conjugate = BlockOperator.resolvent, BlockOperator.inverse_resolvent

    def forward(self, x: Tensor) -> Tensor:
        return self._each(x, 1, lambda part, block: part(block)).sum(1)

    def conjugate(self, y: Tensor) -> Tensor:
        return self._each(y, -1, lambda part, block: part.conjugate(block)).sum(1)


def block_sum(
    parts: Sequence[MonotoneOperator], blocks: Blocks | None = None, units: Tensor | None = None
) -> BlockOperator:
    """It has a value if all its parts have."""
    has_value = all(isinstance(each, Function) for each in parts)
    return (BlockSum if has_value else BlockOperator)(parts, blocks, units)
