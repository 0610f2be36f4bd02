"""Equilibration, as a change of variables.

With x = Dx̃ and vᵢ = Eᵢṽᵢ, the problem has the functions f(D·) and gᵢ(·/Eᵢ), the operators EᵢLᵢD,
the offsets Eᵢrᵢ and the linear term Dz. The methods run on that problem as on any other, with steps
that obey the paper's condition for its norms.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.core.batch import flat
from torchdr.core.component import ComponentList, is_stock
from torchdr.core.trees import Tree, map_tensors
from torchdr.functions.rescaled import can_rescale, rescaled_function
from torchdr.problem.scales import Scales, find_scales
from torchdr.problem.statement import Problem, Term
from torchdr.solvers.types import Iterate, Progress, Solution, State


def allowed_scales(problem: Problem, x: Tensor) -> Scales | None:
    """The scales for those rows and columns whose functions can follow them."""
    parts = [(problem.f, None), *((term.g, term.infconv) for term in problem.terms)]
    if not all(map(is_stock, (problem, *problem.terms))):
        return None
    may_scale = [all(can_rescale(h) for h in each if h) for each in parts]
    return find_scales(problem, x, may_scale) if any(may_scale) else None


def rescaled(problem: Problem, scales: Scales) -> Problem:
    """The problem in the new variables. Gradients reach the original's tensors."""
    columns = scales.columns

    def new_term(term: Term, rows: Tensor) -> Term:
        return term._replace(
            operator=_between(rows, term.operator, columns),
            offset=None if term.offset is None else term.offset * rows,
            g=rescaled_function(term.g, 1 / rows),
            infconv=term.infconv and rescaled_function(term.infconv, 1 / rows),
        )

    return problem._replace(
        f=rescaled_function(problem.f, columns),
        terms=ComponentList(map(new_term, problem.terms, scales.rows)),
        linear=None if problem.linear is None else problem.linear * columns,
    )


def converted_state(state: State, scales: Scales) -> State:
    """From the new variables to the user's. The inverse scales convert the other way."""
    columns, rows = scales

    def converted(point: Iterate) -> Iterate:
        x, v = _times((point.x, point.v), scales)
        y = map_tensors(torch.div, point.y, rows)
        extra = point.extra and (point.extra[0] * columns, point.extra[1] / columns)
        return Iterate(x, v, y, point.warm, extra)

    stretch = state.stretch._replace(
        anchor=_times(state.stretch.anchor, (columns, *rows)),
        mean=state.stretch.mean and converted(state.stretch.mean),
    )
    return state._replace(point=converted(state.point), stretch=stretch)


def converted_solution(solution: Solution, scales: Scales) -> Solution:
    x, v = _times((solution.x, solution.v), scales)
    return solution._replace(x=x, v=v, state=converted_state(solution.state, scales))


def converting(
    callback: Callable[[Progress], bool | None], scales: Scales
) -> Callable[[Progress], bool | None]:
    return lambda seen: callback(Progress(seen.iteration, *_times((seen.x, seen.v), scales)))


class _Sandwich(op.Composition):
    """A product whose norm is far below the product of its factors' norms, so it is estimated."""

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self.prepare(x)._estimate_norm(x)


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
        case op.Matrix() as plain if not plain.matrix.is_sparse or len(rows) == len(columns) == 1:
            down, across = rows[:, :, None].squeeze(0), flat(columns)[:, None].squeeze(0)
            return op.Matrix(plain.matrix * down * across)
    return _Sandwich(op.Diagonal(rows), operator @ op.Diagonal(columns))


def _times(tree: Tree, factors: tuple[object, ...]) -> Tree:
    return map_tensors(torch.mul, tree, factors)
