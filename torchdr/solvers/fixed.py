"""A fixed number of steps with nothing checked, so that autograd can follow every one."""

from torch import Tensor

from torchdr.core.checks import readable
from torchdr.problem import Problem
from torchdr.solvers.control.steps import coefficients
from torchdr.solvers.forms.tensor import CompiledForm, TensorForm
from torchdr.solvers.method import Method
from torchdr.solvers.types import Steps


def run_fixed(
    method: Method,
    problem: Problem,
    x0: Tensor,
    steps: Steps,
    norms: Tensor,
    iterations: int,
    compiled: bool = False,
) -> Tensor:
    """The last answer's x. The problem is prepared, and the caller vouches for the steps."""
    form = (CompiledForm if compiled and readable(x0) else TensorForm)(method, problem)
    point = method.init(problem, x0)
    c = coefficients(steps, norms, point, 0.0)
    return form.step(form.advance(point, c, iterations - 1), c)[1].x
