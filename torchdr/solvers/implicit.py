"""Gradients of a solution, from the equation it solves and not from the way there.

A solution is a fixed point z = T(z, θ) of the step. A gradient g with respect to z becomes one
with respect to θ through the u with u = g + (∂T/∂z)ᵀu, which is found by iteration on the graph
of a single step. The memory does not depend on the number of iterations.
"""

import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdr._batch import choose, norm
from torchdr.problem import Problem
from torchdr.solvers.programs import store
from torchdr.solvers.steps import StepRule, coefficients
from torchdr.solvers.types import (
    Coefficients,
    ConvergenceWarning,
    Point,
    Solution,
    filled,
    map_tensors,
    tensors_of,
)

if TYPE_CHECKING:
    from torchdr.solvers.base import Solver

_STEPS_BETWEEN_READS = 10
_FEWEST_ALLOWED_STEPS = 1000


def attach_gradient(
    solver: "Solver", problem: Problem, rule: StepRule, solution: Solution
) -> Solution:
    """The same solution, differentiable with respect to whatever in the problem needs it."""
    tensors = (*problem.parameters(), *problem.buffers())
    if store.is_ours(solver.step, problem) and not any(t.requires_grad for t in tensors):
        return solution  # Users' classes may hold tensors anywhere, so those take a trial step.
    state = solution.state
    c = coefficients(state.steps, rule.norms, state.point, solver.inner_tol(state.iteration))
    moved = tensors_of(solver.step(problem, state.point, c)[0])
    if not any(tensor.requires_grad for tensor in moved):
        return solution
    fixed = _FixedPoint.apply(solver, problem, state.point, c, *moved)
    answer = solver.step(problem, filled(state.point, iter(fixed)), c)[1]
    x, v = map_tensors(_value_and_gradient, (solution.x, solution.v), (answer.x, answer.v))
    return solution._replace(x=x, v=v)


class _FixedPoint(torch.autograd.Function):
    """The identity, whose backward pass turns g into u."""

    @staticmethod
    def forward(
        ctx: Any, solver: "Solver", problem: Problem, point: Point, c: Coefficients, *moved: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.arguments = solver, problem, point, c
        return tuple(tensor.clone() for tensor in moved)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        solver, problem, point, c = ctx.arguments
        return None, None, None, None, *_solve_adjoint(solver, problem, point, c, gradients)


def _solve_adjoint(
    solver: "Solver", problem: Problem, point: Point, c: Coefficients, g: tuple[Tensor, ...]
) -> list[Tensor]:
    with torch.enable_grad():
        inputs = [tensor.detach().requires_grad_() for tensor in tensors_of(point)]
        outputs = tensors_of(solver.step(problem, filled(point, iter(inputs)), c)[0])
    live = [i for i, output in enumerate(outputs) if output.requires_grad]
    tol = max(solver.tol, 10 * torch.finfo(point.x.dtype).eps)
    u, result = list(g), list(g)
    done = torch.zeros(len(point.x), dtype=torch.bool, device=point.x.device)
    for index in range(1, max(solver.max_iter, _FEWEST_ALLOWED_STEPS) + 1):
        pulled = torch.autograd.grad(
            [outputs[i] for i in live],
            inputs,
            [u[i] for i in live],
            retain_graph=True,
            materialize_grads=True,
        )
        previous, u = u, [a + b for a, b in zip(g, pulled, strict=True)]
        if index % _STEPS_BETWEEN_READS == 0:
            result = [choose(done, a, b) for a, b in zip(result, u, strict=True)]
            change = _length([a - b for a, b in zip(u, previous, strict=True)], c)
            done = done | ~(change > tol * _length(u, c))
            if done.all():
                return result
    if solver.tol > 0:
        warnings.warn(
            "the implicit gradient did not converge; raise max_iter, or check that the solution "
            "is unique",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _length(u: list[Tensor], c: Coefficients) -> Tensor:
    """The norm of the parts that belong to x and the vᵢ, in the metric of the steps."""
    parts = zip(u, (c.tau, *c.sigma), strict=False)
    return torch.stack([norm(part * step.sqrt()) for part, step in parts]).norm(dim=0)


def _value_and_gradient(value: Tensor, differentiable: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())
