"""The gradient of a fixed linear map is its adjoint, which saves autograd from recording it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def apply_linear(forward: Map, adjoint: Map, x: Tensor, *constants: Tensor) -> Tensor:
    """forward(x), as one node of the graph unless one of its `constants` is being learned."""
    is_recorded = torch.is_grad_enabled() and x.requires_grad and not torch.compiler.is_compiling()
    if not is_recorded or any(each.requires_grad for each in constants):
        return forward(x)
    try:
        result: Tensor = _Linear.apply(forward, adjoint, x)
    except RuntimeError:  # `torch.func` refuses it. Any other error is raised again.
        result = _TransformableLinear.apply(forward, adjoint, x)
    return result


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        ctx.maps = inputs[:2]
        result: Tensor = inputs[0](inputs[2])
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.maps[1](gradients[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        result: Tensor = ctx.maps[0](tangents[2])
        return result


class _TransformableLinear(_Linear):
    """The same, in the form that `torch.func` needs, which takes far longer to call."""

    generate_vmap_rule = True

    @staticmethod
    def forward(forward: Map, adjoint: Map, x: Tensor) -> Tensor:
        return forward(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Map, Map, Tensor], output: Tensor) -> None:
        ctx.maps = inputs[:2]
