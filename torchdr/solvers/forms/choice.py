"""Choosing the form of a step, and saying why a part is left to tensor ops."""

import torch
from torch import Tensor

from torchdr.backends.description import describe_graph, divide
from torchdr.backends.interface import Backend
from torchdr.backends.native.engine import Engine
from torchdr.core.checks import is_plain, readable
from torchdr.core.component import is_stock
from torchdr.core.trees import tensors_of
from torchdr.problem import Problem
from torchdr.solvers.forms.graph import GraphForm
from torchdr.solvers.forms.sweeps import SweepForm
from torchdr.solvers.forms.tensor import CompiledForm, TensorForm
from torchdr.solvers.method import Method
from torchdr.solvers.types import Iterate

Fused = bool | str | None


def check_fused(fused: Fused) -> None:
    if isinstance(fused, str) and fused != "triton":
        raise ValueError(f"fused must be None, False, True or 'triton', not {fused!r}")


def choose_form(
    method: Method, fused: Fused, problem: Problem, prepared: Problem, point: Iterate
) -> tuple[TensorForm, list[str]]:
    """The form, and a sentence for each part that the backend does not run."""
    if not (fused is None or fused) or not readable(point.x):
        return TensorForm(method, prepared), []
    backend: Backend = Engine()
    if (cause := _obstacle(method, backend, problem, point)) is None:
        graph = describe_graph(problem) if method.product_on_graph == 1 else None
        if graph and backend.takes_graph(graph):
            return GraphForm(method, backend, prepared, graph), []
        parts = divide(problem, point.x, point.v, backend.refusal)
        notes = [f"Tensor ops ran {reason}." for reason in parts.reasons]
        if parts.main.terms or parts.duals or (parts.main.f and not problem.terms):
            return SweepForm(method, backend, problem, prepared, parts), notes
    else:
        notes = [f"Tensor ops ran everything, since {cause}."]
    return (CompiledForm if fused else TensorForm)(method, prepared), notes


def needs_gradient(problem: Problem, *tensors: Tensor) -> bool:
    """A user's class may hold a tensor that needs one anywhere."""
    if not torch.is_grad_enabled():
        return False
    tensors = (*tensors, *problem.parameters(), *problem.buffers())
    return any(each.requires_grad for each in tensors) or not all(map(is_stock, problem.modules()))


def _obstacle(method: Method, backend: Backend, problem: Problem, point: Iterate) -> str | None:
    if method.step is not method.engine_step:
        return f"there are no kernels for the step of {type(method).__name__}"
    if not is_stock(problem):
        return "the problem has a class or a hook of your own"
    if not all(map(is_plain, (*tensors_of(point), *problem.parameters(), *problem.buffers()))):
        return "vmap or a forward derivative is at work"
    if not point.x.is_cpu:
        return f"there are no kernels for {point.x.device.type}"
    return backend.unfit_for([point.x, *point.v])
