"""The many ways to write one term, brought to one, which is all that a backend needs to know."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.batch import LEAST_POSITIVE, aligned, at_least, per_sample
from torchdr.core.checks import trusting_values
from torchdr.core.component import ComponentList, is_builtin
from torchdr.functions.pairs import OnPairs
from torchdr.problem.rewriting import Rewriting
from torchdr.problem.statement import Problem, Term


class NormalFunction(NamedTuple):
    """x ↦ scale·core(x − shift), saturated where `clipped`. Each tensor broadcasts against x."""

    core: fn.MonotoneOperator
    scale: Tensor | None = None
    shift: Tensor | None = None
    clipped: Tensor | None = None


class NormalOperator(NamedTuple):
    """x ↦ gain·S(weights ⊙ core(x)), where S is `sampling`."""

    core: op.LinearOperator
    gain: Tensor | None = None
    weights: Tensor | None = None
    sampling: op.Subsample | None = None


def normal_function(h: fn.MonotoneOperator, x: Tensor) -> NormalFunction:
    """For real arguments like `x`."""
    match h if is_builtin(h) else None:
        case fn.Scaled() as scaled:
            inner = normal_function(scaled.function, x)
            return inner._replace(
                scale=_product(inner.scale, at_least(LEAST_POSITIVE, scaled.weight, x))
            )
        case fn.Translated() as translated:
            inner, shift = normal_function(translated.function, x), translated.shift
            shift = aligned(shift, x, "shift")
            return inner._replace(shift=shift if inner.shift is None else inner.shift + shift)
        case fn.Saturated() as saturated:
            inner, clipped = normal_function(saturated.function, x), saturated.clipped.to(x.device)
            return inner._replace(
                clipped=clipped if inner.clipped is None else clipped | inner.clipped
            )
        case fn.LeastSquares(operator=None) as fit:
            return NormalFunction(_squared_norm(fit), shift=aligned(fit.observed, x, "observed"))
        case fn.NormalCone() as cone:
            return normal_function(cone.indicator, x)
        case OnPairs() as pairs if _is_the_same_for_each_part(pairs.function):
            return normal_function(pairs.function, x)
    return NormalFunction(h)


def normal_operator(operator: op.LinearOperator, x: Tensor) -> NormalOperator:
    """For real arguments like `x`."""
    gain, factors = factors_of(operator, x)
    sampling = weights = None
    if factors and is_builtin(factors[0]) and isinstance(factors[0], op.Subsample):
        sampling = factors.pop(0)
    core = factors.pop() if factors else op.Identity()
    for each in factors:
        if not (is_builtin(each) and isinstance(each, op.Diagonal)):
            return NormalOperator(operator)
        weights = _product(weights, each.weights.to(x))
    assert sampling is None or isinstance(sampling, op.Subsample)
    return NormalOperator(core, gain, weights, sampling)


class ShiftsAsOffsets(Rewriting):
    """g(Lx − r − shift) has one offset. The iterates stay as they are."""

    @classmethod
    def of(cls, problem: Problem) -> "ShiftsAsOffsets | None":
        return cls() if any(_shift_of(term) for term in problem.terms) else None

    def problem(self, problem: Problem) -> Problem:
        terms = []
        for term in problem.terms:
            while found := _shift_of(term):
                g, shift = found
                offset = shift if term.offset is None else term.offset.to(shift.device) + shift
                term = term._replace(g=g, offset=offset)
            terms.append(term)
        return problem._replace(terms=ComponentList(terms))


def _shift_of(term: Term) -> tuple[fn.Function, Tensor] | None:
    """With an infimal convolution too, since a shift passes through that."""
    return _unshifted(term.g) if is_builtin(term) else None


def _unshifted(h: fn.MonotoneOperator) -> tuple[fn.Function, Tensor] | None:
    match h if is_builtin(h) else None:
        case fn.Translated() as translated:
            return translated.function, translated.shift
        case fn.LeastSquares(operator=None) as fit:
            return _squared_norm(fit), fit.observed
        case fn.Scaled() as scaled if found := _unshifted(scaled.function):
            return scaled._replace(function=found[0]), found[1]
    return None


def _squared_norm(fit: fn.LeastSquares) -> fn.SquaredL2:
    with trusting_values():
        return fn.SquaredL2(fit.weight)


def _is_the_same_for_each_part(h: fn.MonotoneOperator) -> bool:
    """Whether a function of complex numbers is the same function of their two parts."""
    is_square = isinstance(h, fn.SquaredL2) and h.weight.ndim < 2
    return is_builtin(h) and (is_square or isinstance(h, fn.Zero))


def factors_of(L: op.LinearOperator, x: Tensor) -> tuple[Tensor | None, list[op.LinearOperator]]:
    """A number for each sample, and the operators of a product from the outermost in."""
    match L if is_builtin(L) else None:
        case op.Scaled() as scaled:
            gain, factors = factors_of(scaled.operator, x)
            return _product(gain, per_sample(scaled.factor, x, "factor").flatten()), factors
        case op.Composition() as product:
            (a, outer), (b, inner) = factors_of(product.outer, x), factors_of(product.inner, x)
            return b if a is None else _product(b, a), outer + inner
        case op.Identity():
            return None, []
    return None, [L]


def _product(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else torch.mul(first, second)
