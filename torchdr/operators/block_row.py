"""The operator of a term that has several unknowns."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdr.core.batch import blank, in_space_of, precise
from torchdr.core.blocks import Blocks
from torchdr.core.component import ComponentList
from torchdr.operators.base import LinearOperator, Shape


class BlockRow(LinearOperator):
    """x ↦ Σⱼ Lⱼxⱼ, where an Lⱼ of None is zero.

    It takes a tuple of unknowns. The copy that `joined` returns takes them as one tensor.
    """

    is_selectable = False
    has_even_entries = is_diagonal = True
    blocks: Blocks | None = None

    def __init__(self, operators: Sequence[LinearOperator | None]) -> None:
        super().__init__()
        self.count = len(operators)
        self.places = [j for j, each in enumerate(operators) if each is not None]
        self.operators: ComponentList[LinearOperator] = ComponentList(
            each for each in operators if each is not None
        )

    def joined(self, blocks: Blocks, units: Tensor | None = None) -> "BlockRow":
        """The operator of x̃, for the unknowns xⱼ = units[:, j]·x̃ⱼ."""
        if units is None:
            return self._replace(blocks=blocks)
        scaled = (each * units[:, j] for j, each in zip(self.places, self.operators, strict=True))
        return self._replace(blocks=blocks, operators=ComponentList(scaled))

    def check(self, unknowns: Sequence[Tensor]) -> None:
        if self.count != len(unknowns):
            raise ValueError(
                f"it has {self.count} operators for {len(unknowns)} unknowns; "
                "give one for each unknown, with None for an unknown that is absent"
            )
        shapes = {}
        for j, operator in zip(self.places, self.operators, strict=True):
            try:
                shapes[j] = tuple(operator.image_like(unknowns[j]).shape)
            except (ValueError, RuntimeError) as error:
                raise ValueError(
                    f"the operator of unknown {j} does not fit its shape "
                    f"{tuple(unknowns[j].shape)}: {error}"
                ) from error
            if shapes[j] != shapes[first := self.places[0]]:
                raise ValueError(
                    f"the operator of unknown {j} gives shape {shapes[j]}, and that of unknown "
                    f"{first} gives {shapes[first]}; they are added, so they must be equal"
                )

    def forward(self, x: Tensor | Sequence[Tensor]) -> Tensor:
        return functools.reduce(torch.add, (operator(part) for operator, part in self._pairs(x)))

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        assert self.blocks is not None
        parts = list(self.blocks.split(blank(y.real, shape)))
        for j, operator in zip(self.places, self.operators, strict=True):
            own = in_space_of(parts[j], y) if parts[j].is_complex() else y
            parts[j] = operator.adjoint_for(own, parts[j])
        return self.blocks.join(parts)

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self._combined(x, lambda operator, part: operator.norm_bound_for(part))

    def quick_norm_for(self, x: Tensor) -> Tensor:
        return self._combined(x, lambda operator, part: operator.quick_norm_for(part))

    def prepare(self, x: Tensor) -> LinearOperator:
        prepared = (operator.prepare(part) for operator, part in self._pairs(x))
        return self._replace(operators=ComponentList(prepared))

    def _combined(self, x: Tensor, norm_of: Callable[[LinearOperator, Tensor], Tensor]) -> Tensor:
        """‖L‖² ≤ Σ‖Lⱼ‖², by the Cauchy-Schwarz inequality."""
        norms = (precise(norm_of(*pair), x.device) for pair in self._pairs(x))
        return torch.linalg.vector_norm(torch.stack(torch.broadcast_tensors(*norms)), dim=0)

    def _pairs(self, x: Tensor | Sequence[Tensor]) -> list[tuple[LinearOperator, Tensor]]:
        if isinstance(x, Tensor):
            if self.blocks is None:
                raise ValueError(f"its operator is a list, so x must be a tuple of {self.count}")
            x = self.blocks.split(x)
        return [(each, x[j]) for j, each in zip(self.places, self.operators, strict=True)]
