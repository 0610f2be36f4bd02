"""A function and an operator of your own: a smooth upper envelope of a noisy series."""

import torch
from torch import Tensor

from torchdr import DR1, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.testing import check_adjoint, check_prox


class Pinball(fn.Function):
    """Σ max((1 − q)·x, −q·x), whose minimiser lies above a share q of the data."""

    def __init__(self, quantile: float) -> None:
        super().__init__()
        self.quantile = quantile

    def forward(self, x: Tensor) -> Tensor:
        return torch.maximum((1 - self.quantile) * x, -self.quantile * x).flatten(1).sum(1)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x - x.clamp(-self.quantile * step, (1 - self.quantile) * step)


class Curvature(op.LinearOperator):
    """Second differences. Autograd supplies the adjoint."""

    def forward(self, x: Tensor) -> Tensor:
        return x.diff(n=2)

    def norm_bound(self, shape: tuple[int, ...]) -> Tensor:
        return torch.tensor(4.0, dtype=torch.float64)


check_prox(Pinball(0.9), (2, 30))
check_adjoint(Curvature(), (2, 30))

torch.manual_seed(0)
series = torch.linspace(0, 6, 100).sin() + 0.3 * torch.randn(1, 100, dtype=torch.float64)
problem = Problem(fn.Translated(Pinball(0.9), series), [Term(fn.SquaredL2(100), Curvature())])
envelope = DR1(tol=1e-4)(problem, series).x
print(
    f"{(series <= envelope + 1e-9).double().mean():.1%} of the points lie on or below the envelope"
)
