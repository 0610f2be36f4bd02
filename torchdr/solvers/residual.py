"""How far an answer is from optimal, in numbers that depend on neither size nor units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.core.batch import dot, norm, ratio
from torchdr.functions import Function, Indicator
from torchdr.problem import Problem
from torchdr.solvers.types import Answer

# Against the largest seen, a scale counts as no smaller than this.
_FLOOR = 1e-4
# The duals may vanish at the solution. In float32 the default tolerance must stay above rounding.
_FLOOR_IN_EPS = 1e6
# At the default tolerance of 1e-5, this allows the objective an error of 0.5%.
_OBJECTIVE_LEEWAY = 500
# The objective may be 0 at the solution, where no relative error can be met.
_MOST_TIGHTENING = 1e3


class Measurement(NamedTuple):
    residual: Tensor
    scales: Tensor
    """The dual and the primal size that it is relative to, (2, B)."""
    peaks: Tensor
    """The largest scales so far."""


def norms_of(problem: Problem, answer: Answer) -> Tensor:
    """Four norms for f, and for each term: (B, 1 + terms, 4).

    Each resolvent yields a primal point and a subgradient there. The first two norms are those of
    the subgradient and of the point. The others are the errors in what is left to hold: that the
    subgradients add up to z, and that each term's point is Lᵢx − rᵢ.
    """
    x, slope = answer.x, answer.primal.image()
    imbalance, zero = slope + problem.adjoint_sum(answer.v, x), x.new_zeros(len(x))
    if problem.linear is not None:
        imbalance = imbalance - problem.linear.to(x)
    rows = [(norm(slope), norm(x), norm(imbalance), zero)]
    for term, dual, split in zip(problem.terms, answer.duals, answer.splits, strict=True):
        found_at = dual.image() if split is None else dual.image() + split.result
        mismatch = zero if split is None else norm(split.image() - dual.result)
        rows.append(
            (norm(dual.result), norm(found_at), mismatch, norm(term.argument(x) - found_at))
        )
    return torch.stack([torch.stack(row, -1) for row in rows], 1)


def measure(
    problem: Problem, x: Tensor, norms: Tensor, gains: Tensor, peaks: Tensor | None = None
) -> Measurement:
    """The residual of each sample: the larger of its relative dual and primal errors.

    `gains` are the operators' norms, which bring each term's numbers to the units of f's.
    """
    gains = pad(gains.to(norms), (1, 0), value=1)
    units = torch.stack([gains, 1 / gains] * 2, -1)
    scales, errors = (norms * units).amax(1).T.chunk(2)
    if problem.linear is not None:
        linear = norm(problem.linear.to(x).expand_as(x))
        scales = torch.stack([scales[0].maximum(linear), scales[1]])
    peaks = scales if peaks is None else peaks.maximum(scales)
    scales = scales.maximum(max(_FLOOR, _FLOOR_IN_EPS * torch.finfo(x.dtype).eps) * peaks)
    residual = ratio(errors, scales.maximum(errors)).amax(0)
    finite = (scales + errors).isfinite().all(0)
    return Measurement(torch.where(finite, residual, math.nan), scales, peaks)


def tightened(problem: Problem, answer: Answer, measured: Measurement) -> Tensor:
    """The residual, raised where the objective is small beside the primal size times the dual one.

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
