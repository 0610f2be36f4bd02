"""A complex problem as a real one, so that the methods only ever meet real tensors.

With the real inner product, the complex numbers are a plane. So a complex tensor becomes pairs of
real numbers in a last dimension of 2, which copies nothing, and functions and operators get it back
as it was.
"""

from collections.abc import Sequence

from torch import Tensor

from torchdr.core.batch import from_pairs, to_pairs
from torchdr.core.checks import check_complex
from torchdr.core.component import ComponentList
from torchdr.functions.pairs import on_pairs
from torchdr.operators.base import LinearOperator
from torchdr.operators.pairs import PairOperator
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
