"""The form in which a backend runs as much of a problem as it can."""

from torchdr.backends.description import describe_graph, divide
from torchdr.backends.interface import Backend
from torchdr.problem import Problem
from torchdr.solvers.forms.graph import GraphForm
from torchdr.solvers.forms.sweeps import SweepForm
from torchdr.solvers.method import Method
from torchdr.solvers.types import Iterate


def on_backend(
    method: Method, backend: Backend, problem: Problem, prepared: Problem, point: Iterate
) -> GraphForm | SweepForm | None:
    """None if the backend would not help. Its notes say what is left to tensor ops."""
    graph = describe_graph(problem) if method.product_on_graph == 1 else None
    if graph and backend.takes_graph(graph):
        return GraphForm(method, backend, prepared, graph)
    parts = divide(problem, prepared, point.x, point.v, backend)
    backend.notes += [f"Tensor ops ran {reason}." for reason in parts.reasons]
    helps = parts.main.terms or parts.duals or (parts.main.f and not problem.terms)
    return SweepForm(method, backend, prepared, parts) if helps else None
