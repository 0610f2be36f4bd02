"""Compiling a short dimension 1, such as a gradient's directions, as separate planes.

Inductor gives each tensor a loop over all its dimensions. A norm over the directions then takes
three passes through memory, where the same work on two planes fuses into one.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from torchdr.solvers.programs import overreach

_MOST_PLANES = 3
_ROW_GAP = 16
_SLICE, _CAT = torch.ops.aten.slice.Tensor, torch.ops.aten.cat.default


def laid_out(x: Tensor) -> Tensor:
    """A copy for a compiled step to overwrite.

    The gap after each row keeps Inductor from flattening the loop that writes it, which could
    then not fuse with the stencils before it.
    """
    if x.ndim < 4:
        return overreach.copy_of(x)
    rows = x.new_zeros(()).expand(*x.shape[:-1], x.shape[-1] + _ROW_GAP)
    return overreach.copy_of(rows)[..., : x.shape[-1]].copy_(x)


def of(x: Tensor) -> tuple[Tensor, ...]:
    """Its planes, in its memory. Passing through DLPack hides from torch that they share it."""
    short = x.ndim > 4 and x.shape[1] <= _MOST_PLANES
    return tuple(map(torch.from_dlpack, x.split(1, 1))) if short else (x,)


def slice_early(graph: Graph) -> None:
    """Rewrite each plane of an elementwise result as the result on planes, back to their source."""

    @functools.cache
    def plane(node: Node, index: int) -> Node:
        if node.target is _CAT and node.args[1:] == (1,):
            pieces: Any = node.args[0]
            if len(pieces) == _shape(node)[1]:
                return pieces[index]
        if torch.Tag.pointwise not in getattr(node.target, "tags", ()):
            return inserted(_SLICE, (node, 1, index, index + 1), {})

        def operand(source: Node) -> Node:
            missing = len(_shape(node)) - len(_shape(source))
            if missing > 1 or _shape(source)[1 - missing] == 1:
                return source  # It is broadcast over the planes.
            if missing:
                return inserted(_SLICE, (source, 0, index, index + 1), {})
            return plane(source, index)

        return inserted(node.target, *torch.fx.map_arg((node.args, node.kwargs), operand))

    def inserted(target: Any, args: Any, kwargs: Any) -> Node:
        node = graph.call_function(target, args, kwargs)
        args, kwargs = torch.fx.map_arg((args, kwargs), lambda source: source.meta["val"])
        node.meta["val"] = target(*args, **kwargs)
        return node

    for node in graph.find_nodes(op="call_function", target=_SLICE):
        source, dim, start = (*node.args, 0, 0)[:3]
        shape = _shape(source)
        if dim == 1 and len(shape) > 4 and 1 == _shape(node)[1] < shape[1] <= _MOST_PLANES:
            with graph.inserting_before(node):
                node.replace_all_uses_with(plane(source, start % shape[1]))
    graph.eliminate_dead_code()


def _shape(node: Any) -> torch.Size:
    return node.meta["val"].shape
