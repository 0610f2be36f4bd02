"""DR2 on the graph of a blur and a gradient, which a backend steps as a whole.

With the identity as its operator and τσ = 1, DR2's answers depend on s = x − τv alone, and s takes
the classical steps of Douglas and Rachford. A backend keeps only s.
"""

import torch
from torch import Tensor

from torchdr.backends.description import GraphDescription
from torchdr.backends.interface import Backend
from torchdr.problem import Problem
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.method import Method
from torchdr.solvers.types import Coefficients, Iterate


class GraphForm(Form):
    """A step whose answer is needed runs as tensor ops."""

    shrinks = False

    def __init__(
        self, method: Method, backend: Backend, problem: Problem, graph: GraphDescription
    ) -> None:
        super().__init__(method, problem)
        self.backend, self.parts, self.name = backend, graph, backend.name

    def advance(self, point: Iterate, c: Coefficients, steps: int) -> Iterate:
        if not steps:
            return point
        state = torch.addcmul(point.x, point.v[0], c.tau, value=-1)
        self.backend.run_on_graph(self.parts, state, c.tau, c.relaxation, steps)
        # Of all iterates with this s, this one does not depend on τ at a solution.
        x = self.problem.f.resolvent(state, c.tau)
        return point._replace(x=x, v=((x - state) / c.tau,))

    def last_x(self, x0: Tensor, c: Coefficients, steps: int) -> Tensor:
        """The stack `x0` is the rewriting's own. Only its last block, cx, is brought up to date."""
        image = self.backend.run_on_graph(self.parts, x0, c.tau, c.relaxation, steps - 1)
        torch.mul(image, self.parts.image_gain, out=x0[:, -image[0].numel() :].view(image.shape))
        return x0
