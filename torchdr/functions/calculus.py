"""Functions made from other functions."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchdr.core.batch import Scalar, aligned, dot, norm, per_sample
from torchdr.core.checks import as_data, check_broadcasts, check_real
from torchdr.core.component import ComponentList
from torchdr.functions.base import Derived, Function, zero_or_infinity


class Translated(Derived):
    """x ↦ f(x − shift).

    Args:
        function: f.
        shift: A number, or a tensor that broadcasts against x.

    Example:
        >>> fn.Translated(fn.L1(), 3.0)(torch.tensor([[5.0]]))
        tensor([2.])
    """

    shift: Tensor

    def __init__(self, function: Function, shift: Scalar) -> None:
        super().__init__(function)
        self.store("shift", as_data("shift", shift))

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x - self._shift(x))

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function.conjugate(y) + dot(y, self._shift(y))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self._shift(x) + self.function.prox(x - self._shift(x), step)

    def prox_conjugate(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.prox_conjugate(x - per_sample(step, x, "step") * self._shift(x), step)

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        p, warm = self.function.inexact_resolvent(x - self._shift(x), step, tolerance, warm)
        return self._shift(x) + p, warm

    def typical_norm(self, x: Tensor) -> Tensor:
        return norm(self._shift(x).expand_as(x)) + self.function.typical_norm(x - self._shift(x))

    def _shift(self, x: Tensor) -> Tensor:
        return aligned(self.shift, x, "shift")


class Saturated(Derived):
    """A data term for a sensor that clips: where `clipped`, an x above the data costs nothing.

    Args:
        function: A sum over real elements that is least at the data, such as `SquaredL2` in a term
            with an offset, or `KullbackLeibler`.
        clipped: A boolean tensor that broadcasts against x.

    Example:
        >>> f = fn.Saturated(fn.SquaredL2(), torch.tensor(True))
        >>> f.prox(torch.tensor([[-2.0, 2.0]]), 1.0)
        tensor([[-1.,  2.]])
    """

    clipped: Tensor

    def __init__(self, function: Function, clipped: Tensor) -> None:
        super().__init__(function)
        if not (isinstance(clipped, Tensor) and clipped.dtype == torch.bool):
            raise TypeError("clipped must be a boolean tensor, as in observed >= 1")
        if function.iterative:
            raise ValueError(f"function must be a sum over elements, not {type(function).__name__}")
        self.store("clipped", clipped)

    def forward(self, x: Tensor) -> Tensor:
        # So long a step reaches the nearest minimiser.
        best = self.function.prox(x.detach(), torch.finfo(x.dtype).eps ** -2)
        return self.function(torch.where(self._clipped(x), x.minimum(best), x))

    def conjugate(self, y: Tensor) -> Tensor:
        outside = zero_or_infinity(norm(y.relu() * self._clipped(y)), norm(y))
        return self.function.conjugate(y) + outside

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        p = self.function.prox(x, step)
        return torch.where(self._clipped(x) & (p < x), x, p)

    def prox_conjugate(self, x: Tensor, step: Scalar) -> Tensor:
        p = self.function.prox_conjugate(x, step)
        return p.masked_fill(self._clipped(x) & (p > 0), 0)

    def typical_norm(self, x: Tensor) -> Tensor:
        return self.function.typical_norm(x)

    def _clipped(self, x: Tensor) -> Tensor:
        check_real(self, x)
        check_broadcasts("clipped", self.clipped.shape, x.shape)
        return self.clipped.to(x.device)


class Conjugate(Derived):
    """The convex conjugate f*(x) = sup ⟨x, u⟩ − f(u), over all u.

    Args:
        function: f. The value needs its `conjugate`, but the prox does not.

    Example:
        >>> fn.Conjugate(fn.L1()).prox(torch.tensor([[5.0, -3.0]]), 1.0)
        tensor([[ 1., -1.]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return self.function.conjugate(x)

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function(y)

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.prox_conjugate(x, step)

    def prox_conjugate(self, x: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(x, step)

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        p, warm = self.function.inexact_resolvent(x / step, 1 / step, tolerance, warm)
        return x - step * p, warm


class SeparableSum(Function):
    """f(x) = Σⱼ fⱼ(xⱼ), where x is cut into blocks xⱼ.

    Args:
        functions: The fⱼ.
        sizes: The blocks' lengths along `dim`. By default they are equal.
        dim: The dimension that is cut.

    Example:
        >>> fn.SeparableSum([fn.L1(), fn.SquaredL2()])(torch.tensor([[-1.0, 4.0]]))
        tensor([9.])
    """

    def __init__(
        self, functions: Sequence[Function], sizes: Sequence[int] | None = None, dim: int = 1
    ) -> None:
        super().__init__()
        if not functions or (sizes is not None and len(sizes) != len(functions)):
            raise ValueError("functions must not be empty, and sizes must have one entry for each")
        self.functions: ComponentList[Function] = ComponentList(functions)
        self.sizes = None if sizes is None else list(sizes)
        self.dim = dim
        self.iterative = any(function.iterative for function in functions)

    def forward(self, x: Tensor) -> Tensor:
        return self._sum(x, lambda f, block: f(block))

    def conjugate(self, y: Tensor) -> Tensor:
        return self._sum(y, lambda f, block: f.conjugate(block))

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return torch.cat([f.prox(block, step) for f, block in self._blocks(x)], self.dim)

    def prox_conjugate(self, x: Tensor, step: Scalar) -> Tensor:
        return torch.cat([f.prox_conjugate(block, step) for f, block in self._blocks(x)], self.dim)

    def typical_norm(self, x: Tensor) -> Tensor:
        return self._sum(x, lambda f, block: f.typical_norm(block))

    def _sum(self, x: Tensor, measure: Callable[[Function, Tensor], Tensor]) -> Tensor:
        return torch.stack([measure(f, block) for f, block in self._blocks(x)]).sum(0)

    def _blocks(self, x: Tensor) -> Iterator[tuple[Function, Tensor]]:
        if not 0 < abs(self.dim) < x.ndim:
            raise ValueError(f"dim={self.dim} is not after the batch in shape {tuple(x.shape)}")
        length, count = x.shape[self.dim], len(self.functions)
        sizes = self.sizes or [length // count] * count
        if sum(sizes) != length:
            raise ValueError(f"sizes {sizes} do not add up to {length}, the size of dim {self.dim}")
        return zip(self.functions, x.split(sizes, self.dim), strict=True)
