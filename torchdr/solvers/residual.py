"""How far an answer is from optimal, in numbers that depend on neither size nor units."""

import math

import torch
from torch import Tensor

from torchdr._batch import dot, norm, ratio
from torchdr.problem import Problem
from torchdr.solvers.types import Answer

# Against the largest force or length seen, a scale counts as no smaller than this.
_FLOOR = 1e-4


def measure(
    problem: Problem, answer: Answer, norms: Tensor, peaks: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The residual of each sample, and the (2, B) largest force and length seen so far.

    Each resolvent yields a point on its operator's graph. What is left to hold is that the
    forces on x balance, z − ΣLᵢ*vᵢ ∈ Ax, and that each vᵢ was found at Lᵢx − rᵢ. The residual
    is the larger miss: the first relative to the forces, the second to the length of x.
    """
    x, rounding = answer.x, 2 * torch.finfo(answer.x.dtype).eps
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
    residual = ratio(errors, scales.maximum(_FLOOR * peaks).maximum(errors)).amax(0)
    return torch.where((scales + errors).isfinite().all(0), residual, math.nan), peaks


def relative_gap(problem: Problem, answer: Answer) -> Tensor:
    """(primal − dual) / max(|primal|, |dual|), which is ∞ where either is infeasible."""
    primal = problem.objective(answer.x, slack=0)
    dual = problem.dual_objective(answer.v, answer.x.shape, slack=0)
    gap = ratio(primal - dual, primal.abs().maximum(dual.abs())).abs()
    return gap.nan_to_num(math.inf, math.inf)


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(values).amax(0)
