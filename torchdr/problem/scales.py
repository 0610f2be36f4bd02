"""Finding the factors that give an operator's rows, and its columns, a like size.

This is Ruiz's scaling in the 2-norm: rows and columns take turns to be divided by their norms.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.core.batch import flat, per_sample, ratio, total
from torchdr.core.component import is_stock
from torchdr.problem.pairs import PairOperator
from torchdr.problem.statement import Problem

_ROUNDS = 4
_PROBES = 16
# Factors that span less than this do no good.
_LEAST_SPREAD = 16
_EVEN = (op.Identity, op.Gradient, op.Blur, op.Haar, op.Wavelet, op.Subsample, op.Fourier)


class Scales(NamedTuple):
    """The diagonals of D and of each Eᵢ, for which the EᵢLᵢD are well scaled. All powers of 2."""

    columns: Tensor
    rows: tuple[Tensor, ...]


def find_scales(
    problem: Problem, x: Tensor, may_scale: Sequence[bool] | None = None
) -> Scales | None:
    """The scales, or None if all are 1. `may_scale` has a flag for x, then one for each term."""
    operators = [term.operator for term in problem.terms]
    if all(is_of_kind(each, _EVEN) for each in operators):
        return None
    may_scale_x, *may_scale_rows = may_scale or [True] * (1 + len(operators))
    squares = [_Squares(each, x) for each in operators]
    # Rows with an entry or two can make up for any columns, so only the others have a say in them.
    is_diagonal = [is_of_kind(each, (op.Identity, op.Diagonal)) for each in operators]
    voters = [
        i
        for i, each in enumerate(operators)
        if not is_of_kind(each, _EVEN)
        and (all(is_diagonal) or not (is_diagonal[i] and may_scale_rows[i]))
    ]

    # These are the squares of the scales.
    columns = torch.ones_like(x)
    sizes = [each.of_rows(columns) for each in squares]
    rows = [_common_inverse(each) for each in sizes]
    if may_scale_x and voters:
        for _ in range(_ROUNDS):
            columns = _inverse(torch.stack([squares[i].of_columns(rows[i]) for i in voters]).sum(0))
            if (columns := _if_spread(columns)).eq(1).all() and not any(map(_spread, sizes)):
                break
            for i in voters:
                invert = _inverse if may_scale_rows[i] else _common_inverse
                rows[i] = invert(squares[i].of_rows(columns))

    for i, each in enumerate(squares):
        scaled = sizes[i] if columns.eq(1).all() else each.of_rows(columns)
        rows[i] = torch.ones_like(scaled)
        if may_scale_rows[i]:
            rows[i] = _if_spread(_inverse(scaled))
            # Each operator keeps its Frobenius norm, and so stays near its own units.
            change = ratio(total(sizes[i]), total(rows[i] * scaled))
            rows[i] = rows[i] * per_sample(torch.where(change > 0, change, 1), scaled)
    found = [_root_as_power_of_two(each) for each in (columns, *rows)]
    return None if all(each.eq(1).all() for each in found) else Scales(found[0], tuple(found[1:]))


def is_of_kind(operator: op.LinearOperator, kinds: tuple[type, ...]) -> bool:
    """Whether it is one of these classes of ours, or a multiple or a product of such."""
    parts = operator.modules()
    return all(
        is_stock(p) and isinstance(p, (*kinds, op.Scaled, op.Composition, PairOperator))
        for p in parts
    )


class _Squares:
    """Weighted sums of an operator's squared entries: exact if it shows them, else estimated."""

    def __init__(self, operator: op.LinearOperator, x: Tensor) -> None:
        self.shape, self.squared = x.shape, _squared(operator)
        self.operator = operator.prepare(x)

    def of_rows(self, weights: Tensor) -> Tensor:
        return self.squared(weights) if self.squared else _probed(self.operator, weights)

    def of_columns(self, weights: Tensor) -> Tensor:
        if self.squared:
            return self.squared.adjoint(weights, self.shape)
        return _probed(lambda y: self.operator.adjoint(y, self.shape), weights)


def _squared(operator: op.LinearOperator) -> op.LinearOperator | None:
    match operator if is_stock(operator) else None:
        case op.Identity():
            return operator
        case op.Matrix() as plain:
            return plain._replace(matrix=plain.matrix.square())
        case op.Diagonal() as plain:
            return plain._replace(weights=plain.weights * plain.weights)
        case op.Scaled() as plain if inner := _squared(plain.operator):
            return plain._replace(operator=inner, factor=plain.factor.square())
    return None


def _probed(apply: Callable[[Tensor], Tensor], weights: Tensor) -> Tensor:
    """The mean square of the answers to noise, which is the same noise for every sample."""
    generator, result = torch.Generator().manual_seed(0), weights.new_zeros(())
    for _ in range(_PROBES):
        noise = torch.randn(weights.shape[1:], generator=generator, device="cpu").to(weights)
        result = result + apply(weights.sqrt() * (noise.sign() + noise / 8)).square()
    # What is left of a zero after an FFT is no row or column.
    rounding = (10 * torch.finfo(result.dtype).eps) ** 2 * per_sample(flat(result).amax(1), result)
    return result.where(result > rounding, 0) / _PROBES


def _inverse(sizes: Tensor) -> Tensor:
    """1/sizes, with the geometric mean of the others for an empty row or column."""
    counts = sizes > 0
    mean = ratio(total(sizes.log().where(counts, 0)), total(counts)).exp()
    return 1 / sizes.where(counts, per_sample(mean, sizes))


def _common_inverse(sizes: Tensor) -> Tensor:
    return per_sample(ratio(sizes.new_ones(()), flat(sizes).mean(1)), sizes).expand_as(sizes)


def _spread(sizes: Tensor) -> bool:
    return not _if_spread(_inverse(sizes)).eq(1).all()


def _if_spread(squares: Tensor) -> Tensor:
    """Centred on 1 for the samples where they differ enough, and 1 for the others."""
    low, high = flat(squares).aminmax(dim=1)
    centred = flat(squares) / flat(squares).log().mean(1, keepdim=True).exp()
    return centred.where((high > _LEAST_SPREAD**2 * low)[:, None], 1).view(squares.shape)


def _root_as_power_of_two(squares: Tensor) -> Tensor:
    """Multiplying by it rounds nothing. Its square stays far from overflow."""
    most = torch.finfo(squares.dtype).max ** 0.4
    return (squares.nan_to_num(1).clamp(1 / most, most).log2() / 2).round().exp2()
