"""The paper's second algorithm."""

import torch

from torchdr.problem import Problem
from torchdr.solvers.base import Solver
from torchdr.solvers.resolvents import resolve_f, resolve_g, resolve_l
from torchdr.solvers.types import Answer, Coefficients, Point, Resolved


class DR2(Solver):
    """Boţ and Hendrich's second method, with one Lᵢ and one Lᵢ* in each step.

    It needs τΣσᵢ‖Lᵢ‖² < 1/4, or < 1 if no term has an infimal convolution.
    See `Solver` for the arguments.
    """

    bound = 0.25
    bound_without_infconv = 1.0

    @staticmethod
    def step(problem: Problem, point: Point, c: Coefficients) -> tuple[Point, Answer]:
        p1 = resolve_f(problem, point, problem.adjoint_sum(point.v, point.x), c)
        reflected = torch.lerp(point.x, p1.result, 2.0)
        p2: list[Resolved | None] = []
        p3 = []
        for i, (term, y) in enumerate(zip(problem.terms, point.y, strict=True)):
            push, split = term.argument(reflected), None
            if y is not None:
                split = resolve_l(problem, i, point, y + c.gamma[i] * point.v[i], c.gamma[i], c)
                push = push - (2 * split.result - y)
            p2.append(split)
            p3.append(resolve_g(problem, i, point, push, c))
        answer = Answer(p1, tuple(p3), tuple(p2))
        return Solver.relax(point, answer, answer.x, c), answer
