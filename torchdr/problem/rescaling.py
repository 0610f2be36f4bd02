"""Equilibration, as a change of variables.

With x = Dx̃ and vᵢ = Eᵢṽᵢ, the problem has the functions f(D·) and gᵢ(·/Eᵢ), the operators EᵢLᵢD,
the offsets Eᵢrᵢ and the linear term Dz. The methods run on that problem as on any other, with steps
that obey the paper's condition for its norms.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.core.batch import flat, shared_if_one
from torchdr.core.component import ComponentList, is_stock
from torchdr.functions.rescaled import can_rescale, rescaled_function
from torchdr.operators._norms import lanczos_norm
from torchdr.problem.rewriting import Duals, Rewriting, Scales
from torchdr.problem.statement import Problem, Term


class Equilibration(Rewriting):
    note = (
        "The rows or columns of an operator differ greatly in size, so the problem was solved in "
        "rescaled variables; rescale=False turns that off."
    )
    scales: Scales

    def __init__(self, scales: Scales) -> None:
        self.scales = scales

    def problem(self, problem: Problem) -> Problem:
        """Gradients reach the original's tensors."""
        columns = self.scales.columns
        problem = problem.cast_like(columns)

        def new_term(term: Term, rows: Tensor) -> Term:
            return term._replace(
                operator=_between(rows, term.operator, columns),
                offset=None if term.offset is None else term.offset * rows,
                g=rescaled_function(term.g, 1 / rows),
                infconv=term.infconv and rescaled_function(term.infconv, 1 / rows),
            )

        return problem._replace(
            f=rescaled_function(problem.f, columns),
            terms=ComponentList(map(new_term, problem.terms, self.scales.rows)),
            linear=None if problem.linear is None else problem.linear * columns,
        )

    def start(self, x: Tensor) -> Tensor:
        return x / self.scales.columns

    def primal(self, x: Tensor) -> Tensor:
        return x * self.scales.columns

    def duals(self, v: Sequence[Tensor]) -> Duals:
        return tuple(map(torch.mul, v, self.scales.rows))


def may_scale(problem: Problem) -> list[bool]:
    """Whether f, and then each term's functions, can follow a factor for each element."""
    parts = [(problem.f, None), *((term.g, term.infconv) for term in problem.terms)]
    is_ours = all(map(is_stock, (problem, *problem.terms)))
    return [is_ours and all(can_rescale(h) for h in each if h) for each in parts]


class _Sandwich(op.Composition):
    """A product whose norm is far below the product of its factors' norms, so it is estimated."""

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self.prepare(x)._estimate_norm(x)

    def quick_norm_for(self, x: Tensor) -> Tensor:
        return lanczos_norm(self, x)


def _between(rows: Tensor, operator: op.LinearOperator, columns: Tensor) -> op.LinearOperator:
    """The operator with its rows and columns multiplied."""
    if rows.eq(1).all() and columns.eq(1).all():
        return operator
    rows, columns = (t[:1] if t.eq(t[:1]).all() else t for t in (rows, columns))
    match operator if is_stock(operator) else None:
        case op.Identity():
            return op.Diagonal(rows * columns)
        case op.Diagonal() as plain:
            return op.Diagonal(rows * plain.weights * columns)
        case op.Scaled() as plain:
            return plain._replace(operator=_between(rows, plain.operator, columns))
        case op.Matrix() as plain if not plain.matrix.is_sparse:
            down, across = shared_if_one(rows[:, :, None]), shared_if_one(flat(columns)[:, None])
            return op.Matrix(plain.matrix * down * across)
    return _Sandwich(op.Diagonal(rows), operator @ op.Diagonal(columns))
