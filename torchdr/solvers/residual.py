"""How far an answer is from optimal, in numbers that depend on neither size nor units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr._batch import dot, norm, ratio
from torchdr.functions import Function, Indicator
from torchdr.problem import Problem
from torchdr.solvers.types import Answer

# Against the largest force or length seen, a scale counts as no smaller than this.
_FLOOR = 1e-4
# Forces may vanish at the solution. In float32 the default tolerance must stay above rounding.
_FLOOR_IN_EPS = 1e6
# At the default tolerance of 1e-5, this allows the objective an error of 0.5%.
_OBJECTIVE_LEEWAY = 500
# The objective may be 0 at the solution, where no relative error can be met.
_MOST_TIGHTENING = 1e3


class Measurement(NamedTuple):
    residual: Tensor
    scales: Tensor
    """The force and the length that it is relative to, (2, B)."""
    peaks: Tensor
    """The largest scales so far."""


def measure(
    problem: Problem, answer: Answer, norms: Tensor, peaks: Tensor | None = None
) -> Measurement:
    """The residual of each sample.

    Each resolvent yields a point on its operator's graph. What is left to hold is that the
    forces on x balance, z − ΣLᵢ*vᵢ ∈ Ax, and that each vᵢ was found at Lᵢx − rᵢ. The residual
    is the larger miss: the first relative to the forces, the second to the length of x.
    """
    x = answer.x
    gains = norms.to(x.dtype).unbind(-1)
    own = answer.primal.image()
    imbalance, forces = own + problem.adjoint_sum(answer.v, x), [norm(own)]
    if problem.linear is not None:
        imbalance = imbalance - problem.linear.to(x)
        forces.append(norm(problem.linear.to(x).expand_as(x)))
    lengths, misses = [norm(x)], [torch.zeros_like(forces[0])]
    for term, dual, split, gain in zip(
        problem.terms, answer.duals, answer.splits, gains, strict=True
    ):
        found_at = dual.image() if split is None else dual.image() + split.result
        misses.append(norm(term.argument(x) - found_at) / gain)
        lengths.append(norm(found_at) / gain)
        forces.append(gain * norm(dual.result))
    force_misses = [norm(imbalance)] + [
        gain * norm(split.image() - dual.result)
        for dual, split, gain in zip(answer.duals, answer.splits, gains, strict=True)
        if split is not None
    ]
    scales = torch.stack([_largest(forces), _largest(lengths)])
    peaks = scales if peaks is None else peaks.maximum(scales)
    errors = torch.stack([_largest(force_misses), _largest(misses)])
    scales = scales.maximum(max(_FLOOR, _FLOOR_IN_EPS * torch.finfo(x.dtype).eps) * peaks)
    residual = ratio(errors, scales.maximum(errors)).amax(0)
    finite = (scales + errors).isfinite().all(0)
    return Measurement(torch.where(finite, residual, math.nan), scales, peaks)


def tightened(problem: Problem, answer: Answer, measured: Measurement) -> Tensor:
    """The residual, raised where the objective is small beside force × length.

    The objective's error is about the residual times that product. So data on a large pedestal,
    which lengthens x and leaves the objective alone, needs a smaller residual.
    """
    error = measured.residual
    try:
        value = _value_on_the_graphs(problem, answer).abs()
    except NotImplementedError:
        return error
    factor = ratio(measured.scales.prod(0), _OBJECTIVE_LEEWAY * value).nan_to_num(1)
    beyond_rounding = error - 5 * torch.finfo(error.dtype).eps
    return error.maximum(beyond_rounding * factor.clamp(1, _MOST_TIGHTENING))


def relative_gap(problem: Problem, answer: Answer) -> Tensor:
    """(primal − dual) / max(|primal|, |dual|), which is ∞ where either is infeasible."""
    primal = problem.objective(answer.x, slack=0)
    dual = problem.dual_objective(answer.v, answer.x.shape, slack=0)
    gap = ratio(primal - dual, primal.abs().maximum(dual.abs())).abs()
    return gap.nan_to_num(math.inf, math.inf)


def _value_on_the_graphs(problem: Problem, answer: Answer) -> Tensor:
    """The objective with each function taken at its own prox, where it is finite."""
    places = [(problem.f, answer.x)]
    for term, dual, split in zip(problem.terms, answer.duals, answer.splits, strict=True):
        places.append((term.g, dual.image()))
        if term.infconv is not None and split is not None:
            places.append((term.infconv, split.result))
    value = answer.x.new_zeros(len(answer.x))
    for function, place in places:
        if not isinstance(function, Function):
            raise NotImplementedError
        if not isinstance(function, Indicator):
            value = value + function(place)
    return value if problem.linear is None else value - dot(answer.x, problem.linear.to(answer.x))


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(values).amax(0)
