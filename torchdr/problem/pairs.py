"""A complex problem as a real one, so that the methods only ever meet real tensors.

With the real inner product, the complex numbers are a plane. So a complex tensor becomes pairs of
real numbers in a last dimension of 2, which copies nothing, and functions and operators get it back
as it was.
"""

from collections.abc import Sequence

from torch import Tensor

from torchdr.core.batch import Scalar, blank, from_pairs, to_pairs
from torchdr.core.checks import check_complex
from torchdr.core.component import ComponentList
from torchdr.functions import Function, Indicator, MonotoneOperator
from torchdr.operators.base import LinearOperator, Shape
from torchdr.problem.rewriting import Duals, Rewriting
from torchdr.problem.statement import Problem, Term


class Pairing(Rewriting):
    """It knows whether x, and each term's argument, are complex."""

    def __init__(self, has_complex_x: bool, complex_duals: Sequence[bool]) -> None:
        self.has_complex_x, self.complex_duals = has_complex_x, complex_duals
        self.known: dict[LinearOperator, LinearOperator] = {}

    @classmethod
    def of(cls, prepared: Problem, x: Tensor) -> "Pairing | None":
        """None for a real problem."""
        dtypes = (term.dual_dtype or term.dual_like(x).dtype for term in prepared.terms)
        complex_duals = [each.is_complex for each in dtypes]
        return cls(x.is_complex(), complex_duals) if x.is_complex() or any(complex_duals) else None

    def problem(self, problem: Problem) -> Problem:
        terms: ComponentList[Term] = ComponentList(
            map(self._real_term, problem.terms, self.complex_duals)
        )
        if not self.has_complex_x:
            if problem.linear is not None and problem.linear.is_complex():
                check_complex("linear", problem.linear.real)
            return problem._replace(terms=terms)
        linear = None if problem.linear is None else to_pairs(problem.linear)
        return problem._replace(f=on_pairs(problem.f), terms=terms, linear=linear)

    def start(self, x: Tensor) -> Tensor:
        return to_pairs(x) if self.has_complex_x else x

    def primal(self, x: Tensor) -> Tensor:
        return from_pairs(x) if self.has_complex_x else x

    def duals(self, v: Sequence[Tensor]) -> Duals:
        kinds = zip(v, self.complex_duals, strict=True)
        return tuple(from_pairs(each) if is_complex else each for each, is_complex in kinds)

    def _real_term(self, term: Term, is_complex: bool) -> Term:
        if not (is_complex or self.has_complex_x):
            return term
        operator = self.known.setdefault(
            term.operator, PairOperator(term.operator, self.has_complex_x, is_complex)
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

    def quick_norm_for(self, x: Tensor) -> Tensor:
        return self.operator.quick_norm_for(self.own_input(x))

    def _blank_image(self, x: Tensor) -> Tensor:
        shape = self.operator.image_like(self.own_input(x)).shape
        return blank(x, (*shape, 2) if self.gives_pairs else shape)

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
