"""Any convex, differentiable function, whose prox is found from its gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdr.core.batch import Scalar, choose, dot, norm, per_sample, ratio, total
from torchdr.core.checks import outside_graphs
from torchdr.core.linalg import conjugate_gradient
from torchdr.functions.base import Function

_MOST_NEWTON_STEPS, _MOST_GRADIENT_STEPS = 100, 2000
# The gradient is that of the exact prox, so the result must be near that, whatever is asked for.
# This is a power of the machine's precision.
_LOOSEST = 0.7


class Smooth(Function):
    """f(x) = function(x), for any convex and differentiable function of torch tensors.

    The prox solves p + step·∇f(p) = x: by Newton's method for each element, or by Nesterov's
    accelerated gradient method. Its gradient is implicit, and reaches all that `function` learns.
    It has no second derivative.

    Args:
        function: It maps (B, ...) to (B,), and must be finite everywhere.
        elementwise: It maps each element to its loss, and f is their sum. That is far quicker.

    Example:
        >>> logistic = fn.Smooth(torch.nn.functional.softplus, elementwise=True)
        >>> logistic.prox(torch.tensor([[0.5]]), 1.0).abs().round(decimals=4)
        tensor([[0.]])
    """

    iterative = True
    is_selectable = False

    def __init__(self, function: Callable[[Tensor], Tensor], elementwise: bool = False) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        self.function, self.elementwise = function, elementwise

    def forward(self, x: Tensor) -> Tensor:
        values, wanted = self.function(x), x.shape if self.elementwise else x.shape[:1]
        if values.shape != wanted:
            raise ValueError(
                f"function turned shape {tuple(x.shape)} into {tuple(values.shape)}, but with "
                f"elementwise={self.elementwise} it must give {tuple(wanted)}"
            )
        return total(values) if self.elementwise else values

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        return self.inexact_resolvent(x, per_sample(step, x, "step"), x.real.new_zeros(()), None)[0]

    @outside_graphs
    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        eps, is_separable = torch.finfo(x.dtype).eps, self.elementwise and not x.is_complex()
        solve = self._by_newton if is_separable else self._by_descent
        records = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.no_grad():
            start = (x if warm is None else warm).clone()
            p = solve(x.clone(), step.clone(), start, tolerance.clamp(10 * eps, eps**_LOOSEST))
        if not records:
            return p, p
        # With p held, this has the derivative of the equation by all else.
        residual = x - step * self._gradient(p.clone().requires_grad_(), self(p).requires_grad)
        if not residual.requires_grad:
            return p, p
        invert = self._inverse_hessian(p, step.detach(), is_separable)
        return _Implicit.apply(residual, p, invert), p

    def _gradient(self, p: Tensor, create_graph: bool = True) -> Tensor:
        with torch.enable_grad():
            value = self(p).sum()
            return torch.autograd.grad(value, p, create_graph=create_graph)[0]

    def _with_hessian(self, p: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The gradient at p, and the product with the Hessian there."""
        gradient = self._gradient(p := p.detach().requires_grad_())

        def times(direction: Tensor) -> Tensor:
            if not gradient.requires_grad:
                return torch.zeros_like(p)
            options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
            return torch.autograd.grad(gradient, p, direction, **options)[0]

        return gradient.detach(), times

    def _inverse_hessian(
        self, p: Tensor, step: Tensor, is_separable: bool
    ) -> Callable[[Tensor], Tensor]:
        """(I + step·∇²f(p))⁻¹. It is built now, since the function's weights may change later."""
        hessian = self._with_hessian(p)[1]
        if is_separable:
            return (1 + step * hessian(torch.ones_like(p))).reciprocal().mul

        def solved(g: Tensor) -> Tensor:
            enough = 10 * torch.finfo(g.dtype).eps * norm(g)
            return conjugate_gradient(
                lambda u: u + step * hessian(u), g, 0 * g, _MOST_GRADIENT_STEPS, enough
            )

        return solved

    def _by_newton(self, x: Tensor, step: Tensor, p: Tensor, tolerance: Tensor) -> Tensor:
        """The root lies between any p and x − step·f′(p), which keeps the steps safe."""
        low, high = torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
        move = high
        for _ in range(_MOST_NEWTON_STEPS):
            gradient, hessian = self._with_hessian(p)
            beyond = x - step * gradient
            low, high = low.fmax(p.fmin(beyond)), high.fmin(p.fmax(beyond))
            newton = p - (p - beyond) / (1 + step * hessian(torch.ones_like(p)))
            is_close = (newton - p).abs() <= tolerance * (x.abs() + p.abs())
            # Far out on an exponential, Newton's steps stay alike. Halving is then quicker.
            is_good = (low <= newton) & (newton <= high) & ((newton - p).abs() <= move / 2)
            middle = ((low.nan_to_num().asinh() + high.nan_to_num().asinh()) / 2).sinh()
            moved = newton.where(is_good | is_close, middle)
            p, move = moved, (moved - p).abs()
            if (is_close | ~x.isfinite()).all():
                break
        return p

    def _by_descent(self, x: Tensor, step: Tensor, p: Tensor, tolerance: Tensor) -> Tensor:
        """The curvature is at least 1. Its upper bound doubles whenever a step shows it too low."""

        def residual_at(point: Tensor) -> Tensor:
            return point - x + step * self._gradient(point.detach().requires_grad_(), False)

        ahead, residual, curvature = p, residual_at(p), torch.ones_like(norm(x))
        for _ in range(_MOST_GRADIENT_STEPS):
            size = tolerance * (norm(x) + norm(ahead)) * curvature.sqrt()
            if not (is_active := norm(residual) > size).any():
                break
            moved = ahead - residual / per_sample(curvature, x)
            goes_uphill = dot(residual, moved - p) > 0
            momentum = (curvature.sqrt() - 1) / (curvature.sqrt() + 1) * ~goes_uphill
            following = moved + per_sample(momentum, x) * (moved - p)
            next_residual = residual_at(following)
            met = ratio(norm(next_residual - residual), norm(following - ahead))
            is_safe = is_active & (met <= curvature)
            curvature = curvature * torch.where(is_safe, 0.95, 1 + is_active)
            p, curvature = choose(is_safe, moved, ahead), curvature.clamp_min(1)
            ahead = choose(is_safe, following, ahead)
            residual = choose(is_safe, next_residual, residual)
        return ahead


class _Implicit(torch.autograd.Function):
    """It has the value of p, and passes its gradient through `invert` to the residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, p: Tensor, invert: Any) -> Tensor:
        ctx.invert = invert
        return p.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise NotImplementedError("the prox of Smooth has no second derivative")
        return ctx.invert(gradient), None, None
