"""Compiling a dual as the pieces that its operator makes: a gradient's planes, or Haar's bands.

Inductor gives each tensor a loop over all its dimensions. A norm over a gradient's directions then
takes three passes through memory, where the same work on two planes fuses into one. And a band is
updated by the loop and the thread that work it out, instead of passing to another core.
"""

import functools
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.fx import Graph, Node

from torchdr.operators import Haar, LinearOperator
from torchdr.operators._haar import halves, halves_evenly
from torchdr.operators.base import Scaled
from torchdr.solvers.programs import overreach
from torchdr.solvers.types import map_tensors, tensors_of

Pieces: TypeAlias = Tensor | tuple["Pieces", ...]
"""A whole tensor, its planes, or its upper and lower halves, each as a left and a right one."""

_MOST_PLANES = 3
_ROW_GAP = 16
_SLICE, _CAT = torch.ops.aten.slice.Tensor, torch.ops.aten.cat.default
_ACROSS = {1: 1, -2: -1, -1: -2}


def laid_out(x: Tensor) -> Tensor:
    """A copy for a compiled step to overwrite.

    The gap after each row keeps Inductor from flattening the loop that writes it, which could
    then not fuse with the stencils before it.
    """
    if x.ndim < 4:
        return overreach.copy_of(x)
    rows = x.new_zeros(()).expand(*x.shape[:-1], x.shape[-1] + _ROW_GAP)
    return overreach.copy_of(rows)[..., : x.shape[-1]].copy_(x)


def of(dual: Tensor, operator: LinearOperator) -> Pieces:
    """Its pieces, in its memory. Passing through DLPack hides from torch that they share it."""
    while isinstance(operator, Scaled):
        operator = operator.operator
    if dual.ndim > 4 and 1 < dual.shape[1] <= _MOST_PLANES:
        return map_tensors(torch.from_dlpack, dual.split(1, 1))
    if dual.ndim <= 4 and isinstance(operator, Haar) and halves_evenly(dual, operator.levels):
        return map_tensors(torch.from_dlpack, _bands(dual, operator.levels))
    return dual


def joined(pieces: Pieces, dim: int | None = None) -> Tensor:
    if isinstance(pieces, Tensor):
        return pieces
    dim = dim or _first_cut(pieces)
    return torch.cat([joined(piece, _ACROSS[dim]) for piece in pieces], dim)


def cut_like(x: Tensor, pieces: Pieces, dim: int | None = None) -> Pieces:
    if isinstance(pieces, Tensor):
        return x
    dim = dim or _first_cut(pieces)
    size = x.shape[dim] // len(pieces)
    return tuple(
        cut_like(x.narrow(dim, index * size, size), piece, _ACROSS[dim])
        for index, piece in enumerate(pieces)
    )


def slice_early(graph: Graph) -> None:
    """Rewrite each piece of an elementwise result as the result on pieces, back to their source."""

    @functools.cache
    def piece(node: Node, dim: int, start: int, size: int) -> Node:
        if node.target is _CAT and _dim_of(node) == dim:
            parts: Any = node.args[0]
            if all(_shape(part)[dim] == size for part in parts):
                return parts[start // size]
        if torch.Tag.pointwise not in getattr(node.target, "tags", ()):
            return inserted(_SLICE, (node, dim % len(_shape(node)), start, start + size), {})

        def operand(source: Node) -> Node:
            broadcast = len(_shape(source)) < -dim or _shape(source)[dim] == 1
            return source if broadcast else piece(source, dim, start, size)

        return inserted(node.target, *torch.fx.map_arg((node.args, node.kwargs), operand))

    def inserted(target: Any, args: Any, kwargs: Any) -> Node:
        node = graph.call_function(target, args, kwargs)
        args, kwargs = torch.fx.map_arg((args, kwargs), lambda source: source.meta["val"])
        node.meta["val"] = target(*args, **kwargs)
        return node

    for node in graph.find_nodes(op="call_function", target=_SLICE):
        if place := _place_of_piece(node):
            with graph.inserting_before(node):
                node.replace_all_uses_with(piece(node.args[0], *place))
    graph.eliminate_dead_code()


def _bands(x: Tensor, levels: int) -> Pieces:
    if levels == 0:
        return x
    (coarse, beside), below = (halves(rows, -1) for rows in halves(x, -2))
    return (_bands(coarse, levels - 1), beside), below


def _first_cut(pieces: tuple[Pieces, ...]) -> int:
    return 1 if tensors_of(pieces)[0].ndim > 4 else -2


def _place_of_piece(node: Node) -> tuple[int, int, int] | None:
    """The dimension, start and size of a slice, if it takes a plane or a half."""
    shape, dim = _shape(node.args[0]), _dim_of(node)
    start, _, step = slice(*(*node.args[2:], None, None)[:3]).indices(shape[dim])
    size = _shape(node)[dim]
    plane = dim == 1 - len(shape) < -3 and 1 == size < shape[dim] <= _MOST_PLANES
    half = dim >= -2 and 2 * size == shape[dim] and start in (0, size)
    return (dim, start, size) if step == 1 and (plane or half) else None


def _dim_of(node: Node) -> int:
    """That of a slice or a concatenation, counted from the end as broadcasting does."""
    dim: Any = (*node.args, 0)[1]
    return dim % len(_shape(node)) - len(_shape(node))


def _shape(node: Any) -> torch.Size:
    return node.meta["val"].shape
