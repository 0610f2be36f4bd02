"""A complex problem as a real one, so that the methods only ever meet real tensors.

With the real inner product, the complex numbers are a plane. So a complex tensor becomes pairs of
real numbers in a last dimension of 2, which copies nothing, and functions and operators get it back
as it was.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.batch import Scalar
from torchdr.core.checks import check_complex
from torchdr.core.component import ComponentList
from torchdr.functions import Function, Indicator, MonotoneOperator
from torchdr.operators.base import LinearOperator, Shape
from torchdr.problem.statement import Problem, Term
from torchdr.solvers.types import Progress, Solution


def to_pairs(x: Tensor) -> Tensor:
    return torch.view_as_real(x.to(torch.promote_types(x.dtype, torch.cfloat)).resolve_conj())


def from_pairs(x: Tensor) -> Tensor:
    return torch.view_as_complex(x.contiguous())


class Spaces(NamedTuple):
    """Whether x, and each term's argument, are complex."""

    primal: bool
    duals: tuple[bool, ...]

    @classmethod
    def of(cls, prepared: Problem, x: Tensor) -> "Spaces | None":
        """None for a real problem."""
        dtypes = (term.dual_dtype or term.zero_dual(x).dtype for term in prepared.terms)
        spaces = cls(x.is_complex(), tuple(each.is_complex for each in dtypes))
        return spaces if spaces.primal or any(spaces.duals) else None

    def real_start(self, x: Tensor) -> Tensor:
        return to_pairs(x) if self.primal else x

    def real_problem(
        self, problem: Problem, known: dict[LinearOperator, LinearOperator]
    ) -> Problem:
        """Problems that are given the same `known` go on sharing their operators."""
        terms = [
            self._real_term(term, is_complex, known) if is_complex or self.primal else term
            for term, is_complex in zip(problem.terms, self.duals, strict=True)
        ]
        if not self.primal:
            if problem.linear is not None and problem.linear.is_complex():
                check_complex("linear", problem.linear.real)
            return problem._replace(terms=ComponentList(terms))
        linear = None if problem.linear is None else to_pairs(problem.linear)
        return problem._replace(f=on_pairs(problem.f), terms=ComponentList(terms), linear=linear)

    def solution(self, real: Solution) -> Solution:
        """Its state stays real, since only solvers read that."""
        layers = tuple(from_pairs(each) if self.primal else each for each in real.layers)
        x, v = self._points(real.x, real.v)
        return real._replace(x=x, v=v, layers=layers)

    def converting(
        self, callback: Callable[[Progress], bool | None]
    ) -> Callable[[Progress], bool | None]:
        return lambda seen: callback(Progress(seen.iteration, *self._points(seen.x, seen.v)))

    def _points(self, x: Tensor, v: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        kinds = zip((x, *v), (self.primal, *self.duals), strict=True)
        x, *duals = (from_pairs(each) if is_complex else each for each, is_complex in kinds)
        return x, tuple(duals)

    def _real_term(
        self, term: Term, is_complex: bool, known: dict[LinearOperator, LinearOperator]
    ) -> Term:
        operator = known.setdefault(
            term.operator, PairOperator(term.operator, self.primal, is_complex)
        )
        term = term._replace(operator=operator, dual_shape=None, dual_dtype=None)
        if not is_complex:
            return term
        return term._replace(
            g=on_pairs(term.g),
            infconv=term.infconv and on_pairs(term.infconv),
            offset=None if term.offset is None else to_pairs(term.offset),
        )


class PairOperator(LinearOperator):
    def __init__(self, operator: LinearOperator, takes_pairs: bool, gives_pairs: bool) -> None:
        super().__init__()
        self.operator, self.takes_pairs, self.gives_pairs = operator, takes_pairs, gives_pairs

    def own_input(self, x: Tensor) -> Tensor:
        return from_pairs(x) if self.takes_pairs else x

    def forward(self, x: Tensor) -> Tensor:
        image: Tensor = self.operator(self.own_input(x))
        return to_pairs(image) if self.gives_pairs else image

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        like = y.new_zeros(2)
        like = from_pairs(like).expand(*shape[:-1]) if self.takes_pairs else like[0].expand(*shape)
        x = self.operator.adjoint_for(from_pairs(y) if self.gives_pairs else y, like)
        return to_pairs(x) if self.takes_pairs else x

    def gram(self, x: Tensor) -> Tensor:
        result = self.operator.gram(self.own_input(x))
        return to_pairs(result) if self.takes_pairs else result

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound_for(self.own_input(x))

    def prepare(self, x: Tensor) -> LinearOperator:
        return self._replace(operator=self.operator.prepare(self.own_input(x)))


def on_pairs(part: MonotoneOperator) -> MonotoneOperator:
    if isinstance(part, Indicator):
        return _SetOfPairs(part)
    return _FunctionOfPairs(part) if isinstance(part, Function) else OnPairs(part)


class OnPairs(MonotoneOperator):
    def __init__(self, function: MonotoneOperator) -> None:
        super().__init__()
        self.function, self.iterative = function, function.iterative

    def resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return to_pairs(self.function.resolvent(from_pairs(x), _own(step)))

    def inverse_resolvent(self, x: Tensor, step: Scalar) -> Tensor:
        return to_pairs(self.function.inverse_resolvent(from_pairs(x), _own(step)))

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        result, warm = self.function.inexact_resolvent(from_pairs(x), step[..., 0], tolerance, warm)
        return to_pairs(result), warm

    def prepare(self, x: Tensor) -> MonotoneOperator:
        return self._replace(function=self.function.prepare(from_pairs(x)))

    def typical_norm(self, x: Tensor) -> Tensor:
        return self.function.typical_norm(from_pairs(x))


class _FunctionOfPairs(OnPairs, Function):
    function: Function
    prox, prox_conjugate = OnPairs.resolvent, OnPairs.inverse_resolvent

    def forward(self, x: Tensor) -> Tensor:
        value: Tensor = self.function(from_pairs(x))
        return value

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function.conjugate(from_pairs(y))


class _SetOfPairs(_FunctionOfPairs, Indicator):
    function: Indicator

    def project(self, x: Tensor) -> Tensor:
        return to_pairs(self.function.project(from_pairs(x)))

    def extent(self, x: Tensor) -> Tensor:
        return self.function.extent(from_pairs(x))


def _own(step: Scalar) -> Scalar:
    """A step that broadcasts against pairs, as one that does against complex numbers."""
    return step[..., 0] if isinstance(step, Tensor) and step.ndim > 1 else step
