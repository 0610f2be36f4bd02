"""A second look at an answer whose residual is small, by scales that nothing has inflated."""

from typing import Any

import torch
from torch import Tensor

from torchdr.core.batch import dot, flat, norm, per_sample, ratio, total
from torchdr.functions import Function, Indicator, Zero
from torchdr.problem import Problem, Term
from torchdr.problem.rewriting import Scales
from torchdr.solvers.control.balance import natural_sizes
from torchdr.solvers.control.diagnosis import is_penalty, onto_domain
from torchdr.solvers.control.residual import Measurement, relative
from torchdr.solvers.types import Answer

# Each is in units of the tolerance. At the default of 1e-5, the objective may be 0.005% from its
# value on the graphs. The duality gap, and the miss of any one constraint, may be 0.05%.
_VALUE_LEEWAY, _LEEWAY = 5, 50
# A cautious bound on the value's error may be 0.5%.
_BOUND_LEEWAY = 500
# A difference of so many units of rounding says nothing.
_ROUNDING_IN_EPS = 8
# A size that was once so many times larger does not yet count as having vanished.
_HARMLESS_PEAK = 8
# A constraint whose own numbers are all 0 is judged against this share of its typical argument.
_LEAST_SCALE = 0.02


def residual(
    problem: Problem,
    answer: Answer,
    measured: Measurement,
    gains: Tensor,
    units: Scales | None,
    tol: float,
) -> Tensor:
    """The largest of the residual, the error in the objective, and that in a constraint."""
    _, errors, sizes, peaks = measured
    if (peaks > _HARMLESS_PEAK * sizes).any():  # Those of a far start say nothing of the solution.
        most = natural_sizes(problem, answer.as_iterate(), gains, peaks[:, 1])
        measured = relative(errors, sizes, peaks := peaks.minimum(most).maximum(sizes))
    arguments = [term.argument(answer.x) for term in problem.terms]
    error = measured.residual
    for i, term in enumerate(problem.terms):
        if term.infconv is None and not is_penalty(term.g):
            typical = gains[..., i].to(error) * peaks[:, 1] / arguments[i][0].numel() ** 0.5
            rows = units.rows[i] if units else error.new_ones(())
            error = error.maximum(_violation(term, arguments[i], typical, rows) / _LEEWAY)
    try:
        return error.maximum(_error_in_value(problem, answer, arguments, measured, tol))
    except NotImplementedError:
        return error


def _violation(term: Term, u: Tensor, typical: Tensor, rows: Tensor) -> Tensor:
    """The worst miss of the domain, against its largest number in the user's units, as in OSQP."""
    inside = onto_domain(term.g)(u)
    numbers = inside.abs() if term.offset is None else inside.abs().maximum(term.offset.to(u).abs())
    scale = rows * per_sample(flat(numbers / rows).amax(1), u)
    return flat(
        ratio((u - inside).abs(), scale.maximum(per_sample(_LEAST_SCALE * typical, u)))
    ).amax(1)


def _error_in_value(
    problem: Problem, answer: Answer, arguments: list[Tensor], measured: Measurement, tol: float
) -> Tensor:
    """The resolvents' points minimise a problem that differs from this one by the two errors.

    Each changes the minimum by about its product with the other variable. That matters where the
    objective is small beside the data, as on a large pedestal or beside a heavy term.
    """
    x = answer.x
    places: list[Any] = [(problem.f, x, x, None)]
    for term, u, dual, split in zip(
        problem.terms, arguments, answer.duals, answer.splits, strict=True
    ):
        places.append((term.g, dual.image(), u if split is None else u - split.result, dual.result))
        places += (
            [(term.infconv, split.result, split.result, None)] if term.infconv and split else []
        )
    costs = [h for h, *_ in places if not isinstance(h, Indicator | Zero)]
    if not all(isinstance(h, Function) for h in costs) or (not costs and problem.linear is None):
        raise NotImplementedError

    linear = 0 * x if problem.linear is None else problem.linear.to(x)
    imbalance = answer.primal.image() + problem.adjoint_sum(answer.v, x) - linear
    value, gap, excess = -dot(x, linear), dot(imbalance, x).abs(), 0 * norm(x)
    for h, found_at, wanted_at, v in places:
        if isinstance(h, Indicator) and v is not None:
            gap = gap + total((v * (wanted_at - found_at)).abs())
        elif not isinstance(h, Indicator | Zero):
            value = value + (part := h(found_at)).nan_to_num(0, 0, 0)
            excess = (
                excess if v is None else excess + (h(wanted_at) - part).abs().nan_to_num(0, 0, 0)
            )
    bound = (measured.errors * measured.sizes.flip(1)).amax(1)
    # The objective may be 0 at the solution, where no relative error can be met.
    value = value.abs().maximum(tol**2 / 10 * measured.peaks.prod(1))
    errors = torch.stack([bound / _BOUND_LEEWAY, gap / _LEEWAY, excess / _VALUE_LEEWAY])
    rounding = _ROUNDING_IN_EPS * torch.finfo(x.dtype).eps
    at_rounding = (measured.errors <= rounding * measured.peaks).all(1)
    return ratio(errors.amax(0), value).nan_to_num(0).masked_fill(at_rounding, 0)
