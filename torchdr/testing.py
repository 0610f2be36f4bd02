"""Checks for operators and functions, those of users included. Each raises AssertionError."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr.core.batch import dot, norm, per_sample
from torchdr.functions import Function, MonotoneOperator
from torchdr.operators import LinearOperator

__all__ = ["check_adjoint", "check_prox"]

_TRIALS = 4
_POWER_STEPS = 30


class _Random:
    def __init__(self, dtype: torch.dtype, device: torch.device | str, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.dtype, self.device = dtype, device

    def __call__(self, shape: Sequence[int]) -> Tensor:
        return torch.randn(tuple(shape), generator=self.generator, dtype=self.dtype).to(self.device)


@torch.no_grad()
def check_adjoint(
    operator: LinearOperator,
    shape: Sequence[int],
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
) -> None:
    """Check ⟨Lx, y⟩ = ⟨x, L*y⟩ in each sample, and that `norm_bound` is an upper bound.

    `shape` is that of the input, with the batch first.
    """
    random, rounding = _Random(dtype, device, seed), 200 * torch.finfo(dtype).eps
    for _ in range(_TRIALS):
        x = random(shape)
        image = operator(x)
        y = random(image.shape)
        back = operator.adjoint(y, x.shape)
        if back.shape != x.shape:
            raise AssertionError(f"adjoint returns shape {tuple(back.shape)}, not {tuple(x.shape)}")
        scale = norm(image) * norm(y) + norm(x) * norm(back)
        _at_most((dot(image, y) - dot(x, back)).abs(), rounding * scale, "⟨Lx, y⟩ is not ⟨x, L*y⟩")
    for _ in range(_POWER_STEPS):
        x = operator.adjoint(operator(x), x.shape)
        x = x / per_sample(norm(x).clamp_min(torch.finfo(dtype).tiny), x)
    bound = operator.norm_bound_for(x).to(x)
    _at_most(norm(operator(x)) - bound, rounding * bound, "norm_bound is below the norm")


@torch.no_grad()
def check_prox(
    function: MonotoneOperator,
    shape: Sequence[int],
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
    tolerance: float | None = None,
) -> None:
    """Check that a resolvent is firmly non-expansive, fits its step and obeys Moreau's identity.

    A function's prox must also minimise what it should, and attain equality in the Fenchel-Young
    inequality if there is a `conjugate`. Raise the relative `tolerance` for an iterative prox.
    """
    random = _Random(dtype, device, seed)
    slack = tolerance or torch.finfo(dtype).eps ** 0.5
    for size in torch.logspace(-1, 1, _TRIALS).tolist():
        x, y = size * random(shape), size * random(shape)
        step = per_sample(random(shape[:1]).exp(), x)
        p, q = function.resolvent(x, step), function.resolvent(y, step)
        if p.shape != x.shape:
            raise AssertionError(
                f"the resolvent returns shape {tuple(p.shape)}, not {tuple(x.shape)}"
            )
        length = norm(x) + norm(y) + norm(p)
        _at_most(
            -dot(p - q, (x - p) - (y - q)), slack * length**2, "it is not firmly non-expansive"
        )
        halfway = function.resolvent((x + p) / 2, step / 2)
        _at_most(norm(halfway - p), slack * length, "it depends wrongly on the step")
        dual = function.inverse_resolvent(x / step, 1 / step)
        _at_most(norm(p + step * dual - x), slack * length, "Moreau's identity fails")
        if isinstance(function, Function) and type(function).forward is not Function.forward:
            for other in (q, x, 2 * p - x):
                _check_subgradient(function, p, other, dual, slack)
            _check_conjugate(function, p, dual, slack)


def _check_subgradient(f: Function, p: Tensor, other: Tensor, slope: Tensor, slack: float) -> None:
    if not (value := f(p)).isfinite().all():
        raise AssertionError("the function is not finite at its own prox")
    scale = 1 + value.abs() + norm(slope) * (norm(p) + norm(other))
    for share in (1.0, 0.1, 0.001):
        nearby = p.lerp(other, share)
        below = value + dot(slope, nearby - p) - f(nearby)
        _at_most(below, slack * scale, "the prox does not minimise step·f(p) + ½‖p − x‖²")


def _check_conjugate(f: Function, p: Tensor, slope: Tensor, slack: float) -> None:
    try:
        gap = f(p) + f.conjugate(slope) - dot(p, slope)
    except NotImplementedError:
        return
    scale = 1 + f(p).abs() + norm(slope) * norm(p)
    _at_most(gap.abs(), slack * scale, "f(p) + f*(y) is not ⟨p, y⟩")


def _at_most(error: Tensor, allowed: Tensor, message: str) -> None:
    if not (error <= allowed).all():
        raise AssertionError(f"{message}: off by {float(error.max()):.3g}")
