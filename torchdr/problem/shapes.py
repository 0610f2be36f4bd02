"""Telling from dual variables what x looks like, which the dual objective must know."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single, blank
from torchdr.functions.block_sum import BlockOperator
from torchdr.operators import FromCallable, LinearOperator
from torchdr.operators.block_row import BlockRow

Shape = tuple[int, ...]


def label_duals(v: Sequence[Tensor], x: Tensor | Sequence[Tensor]) -> None:
    """Write on a solver's new duals the shape of each unknown, and whether it is complex."""
    if not torch.compiler.is_compiling():
        unknowns = [x] if isinstance(x, Tensor) else x
        for dual in v:
            vars(dual)["unknowns"] = tuple((tuple(t.shape), t.is_complex()) for t in unknowns)


def unknowns_like(
    problem: Any, v: Sequence[Tensor], shape: Sequence[Any] | None
) -> Tensor | tuple[Tensor, ...]:
    """Zeros like the x that `v` belongs to."""
    is_several = problem.has_several_unknowns
    labels = vars(v[0]).get("unknowns")
    given = None if shape is None else shape if is_several else [shape]
    rows = [t.operator for t in problem.terms if isinstance(t.operator, BlockRow)]
    count = len(given or labels or ()) or (rows[0].count if is_several and rows else 1)
    real, found = at_least_single(v[0]).real, []
    for j in range(count):
        own, is_complex = labels[j] if labels else (None, any(map(Tensor.is_complex, v)))
        dtype = torch.promote_types(real.dtype, torch.cfloat) if is_complex else real.dtype
        own = given[j] if given else own
        own = own or _inferred(problem, v, j, blank(real, (), dtype))
        found.append(blank(real, (len(real), *own[1:]), dtype))
    return tuple(found) if is_several else found[0]


def _inferred(problem: Any, v: Sequence[Tensor], unknown: int, zero: Tensor) -> Shape:
    """The first suggested shape that every operator takes to the shape of its dual."""
    pairs = [(_of_unknown(t.operator, unknown), d) for t, d in zip(problem.terms, v, strict=True)]
    present = [(operator, dual) for operator, dual in pairs if operator is not None]
    for suggested in _suggestions(problem, unknown, present):
        x = zero.expand(len(v[0]), *suggested[1:])
        try:
            if all(operator.image_like(x).shape == dual.shape for operator, dual in present):
                return tuple(x.shape)
        except (ValueError, RuntimeError):
            continue
    raise ValueError("the shape of x does not follow from v: pass shape=x.shape")


def _suggestions(
    problem: Any, unknown: int, terms: list[tuple[LinearOperator, Tensor]]
) -> Iterator[Sequence[int]]:
    shapes = [shape for each, dual in terms if (shape := each.input_shape(dual.shape))]
    for operator, dual in terms:
        if isinstance(operator, FromCallable) and operator.adjoint_function is not None:
            shapes.append(operator.adjoint_function(dual).shape)
    f = problem.f.parts[unknown] if isinstance(problem.f, BlockOperator) else problem.f
    data = (*f.parameters(), *f.buffers(), problem.linear)
    shapes += [each.shape for each in data if each is not None and each.ndim > 1]
    # A matrix suggests a flat x, but takes any other shape of that size.
    yield from sorted(shapes, key=len, reverse=True)


def _of_unknown(operator: LinearOperator, unknown: int) -> LinearOperator | None:
    if not isinstance(operator, BlockRow):
        return operator
    return dict(zip(operator.places, operator.operators, strict=True)).get(unknown)
