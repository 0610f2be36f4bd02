"""Trying kernels against the tensor form at their first use: they compile on the user's GPU."""

import torch
from torch import Tensor

from torchdr.core.batch import norm
from torchdr.core.trees import copied, map_tensors
from torchdr.core.warn import warn
from torchdr.problem import Problem
from torchdr.solvers.control.steps import coefficients
from torchdr.solvers.forms.tensor import TensorForm, fault_of_device
from torchdr.solvers.types import Iterate, Steps

# For each structure of problem that has been tried, what went wrong, or None.
_FAULTS: dict[object, str | None] = {}


def fault_of(form: TensorForm, problem: Problem, point: Iterate) -> str | None:
    """Why the form must not be used, if it must not. Each fault is warned of once."""
    if (key := _structure(form, problem, point)) not in _FAULTS:
        try:
            fault = None if _agrees(form, problem, point) else "a Triton kernel gave a wrong step"
        except Exception as error:
            if cause := fault_of_device(error):
                raise cause from None
            # The tensor form raises here if the problem itself is at fault.
            _two_steps(TensorForm(form.method, problem), problem, point)
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            fault = f"a Triton kernel did not compile or run ({reason})"
        if fault and fault not in _FAULTS.values():
            warn(f"{fault}, so tensor ops are used; fused=False gives those without this warning")
        _FAULTS[key] = fault
    return _FAULTS[key]


def _structure(form: TensorForm, problem: Problem, point: Iterate) -> object:
    """What decides which kernels are compiled. Triton treats 1, and multiples of 16, apart."""
    parts = [(type(each), getattr(each, "boundary", None)) for each in problem.modules()]
    tensors = (point.x, *point.v, *problem.tensors())
    sizes = [tuple((n == 1, n % 16 == 0) for n in each.shape[1:]) for each in tensors]
    return type(form), form.method.step, point.x.dtype, point.x.device, *parts, *sizes


def _agrees(form: TensorForm, problem: Problem, point: Iterate) -> bool:
    expected = _two_steps(TensorForm(form.method, problem), problem, point)
    found = _two_steps(form, problem, point)
    misses = torch.stack([norm(a - b) for a, b in zip(found, expected, strict=True)])
    sizes = torch.stack([norm(each) for each in expected]).amax(0)
    leeway = torch.finfo(point.x.dtype).eps ** 0.5
    return bool(((misses <= leeway * sizes) | ~sizes.isfinite()).all())


@torch.no_grad()
def _two_steps(form: TensorForm, problem: Problem, point: Iterate) -> list[Tensor]:
    """From a rough iterate, so that no part of a kernel meets only zeros."""
    x = point.x

    def rough(like: Tensor) -> Tensor:
        phases = torch.arange(like.numel(), device=x.device).remainder(1021).square()
        return phases.to(x.dtype).sin().view(like.shape)

    start = form.method.init(problem, x + rough(x))
    start = form.method.resume(problem, start._replace(v=map_tensors(rough, start.v)))
    tau = x.new_full((len(x),), 0.5)
    sigma = (1 / tau)[:, None].expand(-1, len(point.v))
    c = coefficients(Steps(tau, sigma, x.new_full((), 1.5)), torch.ones_like(sigma), start, 0.0)
    # A network in the place of a prox may draw random numbers.
    with torch.random.fork_rng([x.device] if x.is_cuda else []):
        answer = form.step(form.advance(copied(start), c, 1), c)[1]
    return [answer.x, *answer.v]
