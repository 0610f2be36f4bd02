"""A problem for some of its samples only, so that finished ones can leave the batch."""

from typing import Any

from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.batch import from_pairs
from torchdr.core.component import is_stock
from torchdr.functions.block_sum import BlockOperator
from torchdr.operators.block_row import BlockRow
from torchdr.operators.varying_blur import InPieces, VaryingBlur
from torchdr.problem.pairs import OnPairs, PairOperator
from torchdr.problem.statement import Problem, Term

# Where a tensor with a batch dimension has not as many dimensions as the argument.
_BATCHED_NDIM = {"matrix": 3, "pseudo_inverse": 3, "target": 2, "filters": None}
# These may also be vectors, with a number for each sample.
_NUMBERS = {"weight", "delta", "l1", "l2", "factor", "radius", "total", "bound"}


def has_subsets(problem: Problem) -> bool:
    """Nobody can tell which tensors of a user's class belong to which sample."""
    opaque = (fn.PlugIn, BlockOperator, BlockRow)
    return all(is_stock(each) and not isinstance(each, opaque) for each in problem.modules())


def subset(part: Any, samples: Tensor, x: Tensor) -> Any:
    """A part of a problem, for these samples. `x` is like its argument for the whole batch."""
    if isinstance(part, VaryingBlur | InPieces):  # All samples share a grid.
        return part
    inner = None
    if isinstance(part, OnPairs | PairOperator):
        x = from_pairs(x) if isinstance(part, OnPairs) else part.own_input(x)
    if isinstance(part, Term | fn.LeastSquares) and part.operator is not None:
        inner = part.operator.image_like(x)
    elif isinstance(part, op.Composition):
        inner = part.inner.image_like(x)

    changes: dict[str, Any] = {}
    for name, member in _members(part):
        like = x if inner is None or name in ("operator", "inner") else inner
        if not isinstance(member, Tensor):
            changes[name] = subset(member, samples, like)
            continue
        is_vector = name in _NUMBERS and member.ndim == 1
        if (is_vector or member.ndim == _BATCHED_NDIM.get(name, like.ndim)) and len(member) > 1:
            changes[name] = member[samples]
    return part._replace(**changes)


def _members(part: Any) -> list[tuple[str, Any]]:
    """Its own tensors and modules, under every name that they have."""
    kinds = (part.named_parameters, part.named_buffers, part.named_modules)
    found = [pair for members in kinds for pair in members(remove_duplicate=False)]
    return [(name, member) for name, member in found if name and "." not in name]
