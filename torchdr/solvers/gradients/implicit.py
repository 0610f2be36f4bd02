"""Gradients of a solution, from the equation it solves and not from the way there.

A solution is a fixed point z = T(z, θ) of the step. A gradient g with respect to z becomes one
with respect to θ through the u with u = g + (∂T/∂z)ᵀu, which is found by iteration on the graph
of a single step. The memory does not depend on the number of iterations.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchdr.core.batch import choose, norm
from torchdr.core.component import is_builtin
from torchdr.core.trees import map_tensors, tensors_of
from torchdr.core.warn import warn
from torchdr.problem import Problem
from torchdr.solvers.control.steps import coefficients, load
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.method import Method
from torchdr.solvers.types import (
    Answer,
    Coefficients,
    ConvergenceWarning,
    Iterate,
    Options,
    Solution,
    State,
    Steps,
)

_STEPS_BETWEEN_READS = 10
_FEWEST_ALLOWED_STEPS = 1000


def attach_gradient(
    method: Method, options: Options, problem: Problem, norms: Tensor, solution: Solution
) -> Solution:
    """The same solution, differentiable with respect to whatever in the problem needs it."""
    tensors = problem.tensors()
    if all(map(is_builtin, problem.modules())) and not any(t.requires_grad for t in tensors):
        return solution  # Users' classes may hold tensors anywhere, so those take a trial step.
    form = Form(method, problem.at_fixed_point())
    point, iteration = solution.state.point, solution.state.iteration
    c = coefficients(
        _steps_for_the_gradient(solution.state, norms), norms, point, options.inner_tol(iteration)
    )

    def step_from(tensors: Iterable[Tensor]) -> tuple[Iterate, Answer]:
        members = iter(tensors)
        return form.step(map_tensors(lambda _: next(members), point), c)

    moved = tensors_of(form.step(point, c)[0])
    if not any(tensor.requires_grad for tensor in moved):
        return solution
    solve = functools.partial(_solve_adjoint, step_from, options, point, c)
    answer = step_from(_FixedPoint.apply(solve, *moved))[1]
    x, v = map_tensors(_value_and_gradient, (solution.x, solution.v), (answer.x, answer.v))
    return solution._replace(x=x, v=v)


def _steps_for_the_gradient(state: State, norms: Tensor) -> Steps:
    """Halfway, in logarithms, between the first steps and the last. Any have the same fixed point.

    The last ones are tuned to the error that was left, but the gradient's iteration starts afresh.
    With them, it takes five to seven times as long for total variation.
    """
    tau, sigma, relaxation = state.steps
    if state.limits is None or not sigma.numel():
        return state.steps
    halfway = (sigma * state.limits.first_sigma).sqrt()
    return Steps(tau * load(sigma, norms) / load(halfway, norms), halfway, relaxation)


class _FixedPoint(torch.autograd.Function):
    """The identity, whose backward pass turns g into u."""

    @staticmethod
    def forward(ctx: Any, solve: Callable[..., list[Tensor]], *moved: Tensor) -> tuple[Tensor, ...]:
        ctx.solve = solve
        return tuple(tensor.clone() for tensor in moved)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.solve(gradients)


def _solve_adjoint(
    step_from: Callable[..., Any],
    options: Options,
    point: Iterate,
    c: Coefficients,
    g: tuple[Tensor, ...],
) -> list[Tensor]:
    with torch.enable_grad():
        inputs = [tensor.detach().requires_grad_() for tensor in tensors_of(point)]
        outputs = tensors_of(step_from(inputs)[0])
    live = [i for i, output in enumerate(outputs) if output.requires_grad]
    tol = max(options.tol, 10 * torch.finfo(point.x.dtype).eps)
    u, result = list(g), list(g)
    done = torch.zeros(len(point.x), dtype=torch.bool, device=point.x.device)
    for index in range(1, max(options.max_iter, _FEWEST_ALLOWED_STEPS) + 1):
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
    if options.tol > 0:
        warn(
            "the implicit gradient did not converge; raise max_iter, or check that the solution "
            "is unique",
            ConvergenceWarning,
        )
    return result


def _length(u: list[Tensor], c: Coefficients) -> Tensor:
    """The norm of the parts that belong to x and the vᵢ, in the metric of the steps."""
    parts = zip(u, (c.tau, *c.sigma), strict=False)
    return torch.stack([norm(part * step.sqrt()) for part, step in parts]).norm(dim=0)


def _value_and_gradient(value: Tensor, differentiable: Tensor) -> Tensor:
    return value + (differentiable - differentiable.detach())
