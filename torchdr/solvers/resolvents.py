"""The three resolvent calls of a step, where the paper allows its errors aₙ, bᵢₙ and dᵢₙ."""

import torch
from torch import Tensor

from torchdr.functions import MonotoneOperator
from torchdr.problem import Problem
from torchdr.solvers.types import Coefficients, Iterate, Resolved


class FusedUpdate(MonotoneOperator):
    """A function that takes its argument, its prox and the relaxation in one pass."""

    def update(self, variable: Tensor, push: Tensor, step: Tensor, relaxation: Tensor) -> Resolved:
        """`push` is ΣLᵢ*vᵢ − z for f, and Lx − r for a term."""
        raise NotImplementedError


def resolve_f(problem: Problem, point: Iterate, adjoint_sum: Tensor, c: Coefficients) -> Resolved:
    """J_{τA}(x − τ(adjoint_sum − z))."""
    slope = adjoint_sum if problem.linear is None else adjoint_sum - problem.linear.to(point.x)
    if isinstance(problem.f, FusedUpdate):
        return problem.f.update(point.x, slope, c.tau, c.relaxation)
    return resolve_f_at(problem, point, torch.addcmul(point.x, slope, c.tau, value=-1), c)


def resolve_f_at(problem: Problem, point: Iterate, argument: Tensor, c: Coefficients) -> Resolved:
    return _resolve(problem.f, argument, c.tau, c.tolerance, point.warm[0])


def resolve_g(problem: Problem, i: int, point: Iterate, image: Tensor, c: Coefficients) -> Resolved:
    """J_{σB⁻¹}(v + σ·image), for term i."""
    if isinstance(g := problem.terms[i].g, FusedUpdate):
        return g.update(point.v[i], image, c.sigma[i], c.relaxation)
    return resolve_g_at(problem, i, point, torch.addcmul(point.v[i], image, c.sigma[i]), c)


def resolve_g_at(
    problem: Problem, i: int, point: Iterate, argument: Tensor, c: Coefficients
) -> Resolved:
    g, sigma = problem.terms[i].g, c.sigma[i]
    if not g.iterative:
        return Resolved(argument, g.inverse_resolvent(argument, sigma), sigma, None)
    inner = _resolve(g, argument / sigma, 1 / sigma, c.tolerance, point.warm[1 + i])
    return Resolved(argument, inner.image(), sigma, inner.warm)


def resolve_l(
    problem: Problem, i: int, point: Iterate, argument: Tensor, step: Tensor, c: Coefficients
) -> Resolved:
    """J_{step·D}(argument), for term i."""
    warm = point.warm[1 + len(point.v) + i]
    infconv = problem.terms[i].infconv
    assert infconv is not None
    return _resolve(infconv, argument, step, c.tolerance, warm)


def _resolve(
    operator: MonotoneOperator, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
) -> Resolved:
    if operator.iterative:
        result, warm = operator.inexact_resolvent(x, step, tolerance, warm)
        return Resolved(x, result, step, warm)
    return Resolved(x, operator.resolvent(x, step), step, None)
