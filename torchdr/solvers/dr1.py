"""The paper's first algorithm, in variables whose fixed point does not depend on the steps.

The paper's governing sequence (xₙ, vᵢₙ) corresponds to the (x, vᵢ, yᵢ, lag) kept here by

    xₙ − (τ/2) Σ Lᵢ*vᵢₙ = x − τ Σ Lᵢ*vᵢ          vᵢₙ − (σᵢ/2) Lᵢxₙ = vᵢ + σᵢ(Lᵢ·lag − yᵢ)

and p₁ and p₂ᵢ are the paper's, iterate for iterate. At a solution (x, vᵢ) is that solution and
the lag is 0. So steps may change without remapping, float32 never has to cancel the large term
σᵢLᵢx, and a step needs Lᵢ, Lᵢ* and Lᵢ*Lᵢ once each instead of Lᵢ and Lᵢ* twice.
"""

import torch
from torch import Tensor

from torchdr._forms import materialised
from torchdr.problem import Problem
from torchdr.solvers.base import Solver, relaxed_splits
from torchdr.solvers.resolvents import resolve_f, resolve_g, resolve_l
from torchdr.solvers.types import Answer, Coefficients, Point, Resolved


class DR1(Solver):
    """Boţ and Hendrich's first method. It needs τΣσᵢ‖Lᵢ‖² < 4. See `Solver` for the arguments."""

    bound = bound_without_infconv = 4.0
    automatic_fill = 0.7  # Nearer the bound, the iterates oscillate for long.

    @classmethod
    def init(cls, problem: Problem, x0: Tensor) -> Point:
        return super().init(problem, x0)._replace(extra=(-x0 / 2, torch.zeros_like(x0)))

    @classmethod
    def resume(cls, problem: Problem, point: Point) -> Point:
        lag = point.extra[0] if point.extra else torch.zeros_like(point.x)
        return point._replace(extra=(lag, problem.adjoint_sum(point.v, point.x)))

    @staticmethod
    def step(problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Answer]:
        x, (lag, pull) = point.x, point.extra
        p1 = resolve_f(problem, point, pull, c)
        ahead, p2 = p1.result + lag, []
        for i, (term, y) in enumerate(zip(problem.terms, point.y, strict=True)):
            push = term.argument(ahead)
            p2.append(resolve_g(problem, i, point, push if y is None else push - y, c))

        v = [old.lerp(new.result, c.relaxation) for old, new in zip(point.v, p2, strict=True)]
        next_pull = problem.adjoint_sum(v, x)

        # The second resolvent of Douglas-Rachford: that of the skew part and the Dᵢ⁻¹.
        kick = (next_pull - pull) * (c.tau / c.relaxation)  # τΣLᵢ*(p₂ᵢ − vᵢ)
        move = ahead - lag - x - kick  # Compiled, p₁ then never goes to memory.
        lead = move - lag
        change = materialised(torch.add(move, kick, alpha=0.5))
        splits: list[Resolved | None] = []
        for i, (term, y) in enumerate(zip(problem.terms, point.y, strict=True)):
            if y is None:
                split, response = None, term.operator.gram(lead)
            else:
                shifted = y + term.operator(lead)
                argument = shifted + (2 * p2[i].result - point.v[i]) / c.sigma[i]
                split = resolve_l(problem, i, point, argument, 1 / c.sigma[i], c)
                response = term.operator.adjoint(shifted - split.result, x.shape)
            splits.append(split)
            change = torch.addcmul(change, response, c.tau * c.sigma[i].view_as(c.tau), value=-0.5)

        answer = Answer(p1, tuple(p2), tuple(splits))
        extra = (lag.lerp(move / 2, c.relaxation), next_pull)
        x = torch.addcmul(x, change, c.relaxation)
        return Point(x, tuple(v), relaxed_splits(point, answer, c), answer.warm, extra), answer
