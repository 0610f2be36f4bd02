"""Choosing the form of a step, and saying why a part is left to tensor ops."""

import torch
from torch import Tensor

from torchdr.backends.interface import Backend
from torchdr.backends.native.engine import Engine
from torchdr.backends.plans import Plans
from torchdr.backends.triton.backend import Triton
from torchdr.core.checks import has_values, is_captured, is_unwrapped, readable
from torchdr.core.component import is_builtin
from torchdr.core.kernel_slot import Fused
from torchdr.core.trees import tensors_of
from torchdr.problem import Problem
from torchdr.solvers.forms.fused import on_backend
from torchdr.solvers.forms.tensor import CompiledForm, Form
from torchdr.solvers.forms.trial import fault_of, is_warm
from torchdr.solvers.method import Method
from torchdr.solvers.types import Iterate, Steps


def choose_form(
    method: Method,
    fused: Fused,
    problem: Problem,
    prepared: Problem,
    point: Iterate,
    for_gradients: bool = False,
    plans: Plans | None = None,
) -> tuple[Form, list[str]]:
    """The form, and its notes: a sentence for each part that the backend does not run.

    A form `for_gradients` is one to call `run` on.
    """
    # A CUDA graph holds Triton's launches like any others. A tracer would not see them.
    if not (fused is None or fused) or not has_values(point.x) or torch.jit.is_tracing():
        return Form(method, prepared), []
    backend: Backend = Triton(plans) if fused == "triton" or point.x.is_cuda else Engine()
    cause = backend.unfit_for([point.x, *point.v])
    if not cause and is_captured(point.x) and not is_warm(method, prepared, point):
        cause = "a CUDA graph is being captured, and no such call has run before it"
    if cause and fused == "triton":
        raise ValueError(f"fused='triton' cannot run: {cause}")
    if not (cause := cause or _obstacle(method, problem, point)):
        form = on_backend(method, backend, problem, prepared, point, for_gradients)
        cause = fault_of(form, prepared, point) if form and isinstance(backend, Triton) else None
        if form and not cause:
            return form, backend.notes
    notes = [f"Tensor ops ran everything, since {cause}."] if cause else backend.notes
    compiles = not for_gradients and fused and fused != "triton" and readable(point.x)
    return (CompiledForm if compiles else Form)(method, prepared), notes


def is_fusable(steps: Steps) -> bool:
    """Steps that are traced, or that `torch.func` has wrapped, need tensor ops."""
    return all(has_values(each) and is_unwrapped(each) for each in steps)


def needs_gradient(problem: Problem, *tensors: Tensor) -> bool:
    """A user's class may hold a tensor that needs one anywhere."""
    if not torch.is_grad_enabled():
        return False
    tensors = (*tensors, *problem.tensors())
    return any(each.requires_grad for each in tensors) or not all(
        map(is_builtin, problem.modules())
    )


def _obstacle(method: Method, problem: Problem, point: Iterate) -> str | None:
    if method.step is not method.swept_step:
        return f"there are no kernels for the step of {type(method).__name__}"
    if not is_builtin(problem):
        return "the problem has a class or a hook of your own"
    if not all(map(is_unwrapped, (*tensors_of(point), *problem.tensors()))):
        return "vmap or a forward derivative is at work"
    return None
