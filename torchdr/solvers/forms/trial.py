"""Trying kernels against the tensor form at their first use: they compile on the user's GPU."""

import torch
from torch import Tensor

from torchdr.backends.triton.backend import Triton
from torchdr.backends.triton.miniature import miniature
from torchdr.core.batch import norm
from torchdr.core.trees import copied, map_tensors
from torchdr.core.warn import warn
from torchdr.problem import Problem
from torchdr.solvers.control.steps import coefficients
from torchdr.solvers.forms.fused import on_backend
from torchdr.solvers.forms.graph import GraphForm
from torchdr.solvers.forms.sweeps import SweepForm
from torchdr.solvers.forms.tensor import Form, fault_of_device
from torchdr.solvers.method import Method
from torchdr.solvers.types import Iterate, Steps

# For each structure of problem that has been tried, what went wrong, or None.
_FAULTS: dict[object, str | None] = {}
# A hash of each structure with its shapes. Those have their kernels and tables on the device.
_WARM: set[int] = set()


def is_warm(method: Method, problem: Problem, point: Iterate) -> bool:
    return _fingerprint(method, problem, point) in _WARM


def fault_of(form: GraphForm | SweepForm, problem: Problem, point: Iterate) -> str | None:
    """Why the form must not be used, if it must not. Each fault is warned of once."""
    _WARM.add(_fingerprint(form.method, problem, point))
    if (key := _structure(form.method, problem, point)) not in _FAULTS:
        try:
            agrees = _agrees(form.method, *miniature(form.parts))
            fault = None if agrees else "a Triton kernel gave a wrong step"
        except Exception as error:
            if cause := fault_of_device(error):
                raise cause from None
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            fault = f"a Triton kernel did not compile or run ({reason})"
        if fault and fault not in _FAULTS.values():
            warn(f"{fault}, so tensor ops are used; fused=False gives those without this warning")
        _FAULTS[key] = fault
    return _FAULTS[key]


def faults() -> list[str]:
    """All that this process has met."""
    return sorted(set(filter(None, _FAULTS.values())))


def _fingerprint(method: Method, problem: Problem, point: Iterate) -> int:
    shapes = (each.shape for each in (point.x, *point.v, *problem.tensors()))
    return hash((_structure(method, problem, point), *shapes))


def _structure(method: Method, problem: Problem, point: Iterate) -> object:
    """What decides which kernels are compiled. Triton treats 1, and multiples of 16, apart."""
    parts = [(type(each), getattr(each, "boundary", None)) for each in problem.modules()]
    tensors = (point.x, *point.v, *problem.tensors())
    sizes = [tuple((n == 1, n % 16 == 0) for n in each.shape[1:]) for each in tensors]
    return method.step, point.x.dtype, point.x.device, *parts, *sizes


def _agrees(method: Method, problem: Problem, x: Tensor) -> bool:
    prepared = problem.prepare(x)
    form = on_backend(method, Triton(), problem, prepared, method.outline(prepared, x))
    assert form is not None
    found, expected = _steps(form, x), _steps(Form(method, prepared), x)
    misses = torch.stack([norm(a - b) for a, b in zip(found, expected, strict=True)])
    sizes = torch.stack([norm(each) for each in expected]).amax(0)
    leeway = torch.finfo(x.dtype).eps ** 0.5
    return bool(((misses <= leeway * sizes) | ~sizes.isfinite()).all())


@torch.no_grad()
def _steps(form: Form, x: Tensor) -> list[Tensor]:
    """Three, from a rough iterate, so that no part of a kernel meets only zeros."""

    def rough(like: Tensor) -> Tensor:
        phases = torch.arange(like.numel(), device=x.device).remainder(1021).square()
        return phases.to(x.dtype).sin().view(like.shape)

    start = form.method.init(form.problem, rough(x))
    start = form.method.resume(form.problem, start._replace(v=map_tensors(rough, start.v)))
    tau = x.new_full((len(x),), 0.5)
    sigma = (1 / tau)[:, None].expand(-1, len(start.v))
    c = coefficients(Steps(tau, sigma, x.new_full((), 1.5)), torch.ones_like(sigma), start, 0.0)
    answer = form.step(form.advance(copied(start), c, 2), c)[1]
    return [answer.x, *answer.v, form.norms_of(answer)]
