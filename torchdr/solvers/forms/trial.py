"""Trying kernels against the tensor form at their first use: they compile on the user's GPU."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchdr.backends import rays
from torchdr.backends.triton.backend import Triton
from torchdr.backends.triton.faults import Faults, tried
from torchdr.backends.triton.miniature import miniature
from torchdr.core.batch import norm
from torchdr.core.trees import copied, map_tensors, tensors_of
from torchdr.problem import Problem
from torchdr.solvers.control.steps import Layers
from torchdr.solvers.forms.fused import on_backend
from torchdr.solvers.forms.graph import GraphForm
from torchdr.solvers.forms.mixed import MixedForm
from torchdr.solvers.forms.reversible import ReversibleForm
from torchdr.solvers.forms.sweeps import SweepForm
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.method import Method
from torchdr.solvers.types import Iterate, Steps

_FAULTS: Faults = {}
# A hash of each structure with its shapes. Those have their kernels and tables on the device.
_WARM: set[int] = set()


def is_warm(method: Method, problem: Problem, point: Iterate) -> bool:
    return hash(_structure(method, problem, point)) in _WARM


def fault_of(
    form: GraphForm | SweepForm | MixedForm, problem: Problem, point: Iterate
) -> str | None:
    """Why the form must not be used, if it must not. Each fault is warned of once."""
    structure, shapes = _structure(form.method, problem, point)
    _WARM.add(hash((structure, shapes)))
    for_gradients = isinstance(form, ReversibleForm | MixedForm)

    def agrees() -> bool:
        # Gradients are taken whatever the caller's mode, and stay out of any checkpoint's.
        with torch.inference_mode(False), saved_tensors_hooks(Tensor.detach, Tensor.detach):
            return _agrees(form.method, *miniature(form.parts), for_gradients)

    return tried(_FAULTS, (for_gradients, structure), agrees)


def faults() -> list[str]:
    """All that this process has met."""
    return sorted(set(filter(None, [*_FAULTS.values(), *rays.FAULTS.values()])))


def _structure(method: Method, problem: Problem, point: Iterate) -> tuple[object, object]:
    """What decides which kernels are compiled, and the shapes.

    Triton treats 1, and multiples of 16, apart.
    """
    parts = [(type(each), getattr(each, "boundary", None)) for each in problem.modules()]
    shapes = tuple(each.shape for each in (point.x, *point.v, *problem.tensors()))
    sizes = [tuple((n == 1, n % 16 == 0) for n in shape[1:]) for shape in shapes]
    return (method.step, point.x.dtype, point.x.device, *parts, *sizes), shapes


def _agrees(method: Method, problem: Problem, x: Tensor, for_gradients: bool) -> bool:
    prepared = problem.prepare(x)
    form = on_backend(
        method, Triton(), problem, prepared, method.outline(prepared, x), for_gradients
    )
    take = _gradients if for_gradients else _steps
    found, expected = (take(each or Form(method, prepared), x) for each in (form, None))
    misses = torch.stack([norm(a - b) for a, b in zip(found, expected, strict=True)])
    sizes = torch.stack([norm(each) for each in expected]).amax(0)
    leeway = torch.finfo(x.dtype).eps ** 0.5
    return bool(((misses <= leeway * sizes) | ~sizes.isfinite()).all())


@torch.no_grad()
def _steps(form: Form, x: Tensor) -> list[Tensor]:
    start, layers = _rough_start(form, x)
    c = layers.coefficients(0, start)
    answer = form.step(form.advance(start, c, 2), c)[1]
    return [answer.x, *answer.v, form.norms_of(answer)]


@torch.enable_grad()
def _gradients(form: Form, x: Tensor) -> list[Tensor]:
    """The answer of two layers, and the gradients of the start and the steps."""
    start, layers = _rough_start(form, x)
    sources = [each.requires_grad_() for each in (*tensors_of(start), *layers.steps[:2])]
    answer = form.run(start, layers)[1]
    loss: Any = sum((each * _rough(each)).sum() for each in (answer.x, *answer.v))
    *found, tau, sigma = torch.autograd.grad(loss, sources, materialize_grads=True)
    return [answer.x.detach(), *found, tau.T, sigma.transpose(0, 1)]


def _rough_start(form: Form, x: Tensor) -> tuple[Iterate, Layers]:
    """So that no part of a kernel meets only zeros."""
    start = form.method.init(form.problem, _rough(x))
    start = form.method.resume(form.problem, start._replace(v=map_tensors(_rough, start.v)))
    sigma = x.new_full((2, len(x), len(start.v)), 2.0)
    steps = Steps(x.new_full((2, len(x)), 0.5), sigma, x.new_full((2,), 1.5))
    return copied(map_tensors(Tensor.detach, start)), Layers(steps, torch.ones_like(sigma))


def _rough(like: Tensor) -> Tensor:
    phases = torch.arange(like.numel(), device=like.device).remainder(1021).square()
    return phases.to(like.dtype).sin().view(like.shape)
