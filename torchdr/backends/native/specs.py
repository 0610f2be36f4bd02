"""Describing a problem to the engine: which parts it knows, and where their data lies."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.backends.native.binding import (
    Constant,
    FunctionSpec,
    OperatorSpec,
    ProblemSpec,
    TermSpec,
)
from torchdr.core.batch import aligned, per_sample
from torchdr.core.component import is_stock
from torchdr.operators._blur_methods import is_self_adjoint, rank_one_factors
from torchdr.problem import Problem

# Beyond so many multiplications for each pixel, torch's FFT is faster.
_MOST_TAPS = 400


class Description:
    """`spec` holds the problem's constants, and `terms` the engine's terms by their index.

    The spec of a function that the engine does not know has no name.
    """

    def __init__(self, problem: Problem, x: Tensor, v: Sequence[Tensor]) -> None:
        self.tensors: list[Tensor] = []  # Keeps alive what the specs point to.
        known = {}
        for i, (term, dual) in enumerate(zip(problem.terms, v, strict=True)):
            if is_stock(term) and term.infconv is None and (L := self._operator(term.operator, x)):
                g, offset = self._function(term.g, dual), self._constant(term.offset, dual)
                known[i] = TermSpec(L, g, offset, term.offset is not None, *_planes(dual))
        array = (TermSpec * len(known))(*known.values())
        self.terms = dict(zip(known, array, strict=True))
        depth = x.shape[-3] if x.ndim > 3 else 1
        f, linear = self._function(problem.f, x), self._constant(problem.linear, x)
        self.spec = ProblemSpec(f, linear, len(x), *_planes(x), depth, x.dtype == torch.float64)
        self.spec.terms, self.spec.term_count = array, len(known)

    def _function(self, h: fn.MonotoneOperator, x: Tensor, scale: Tensor | float = 1) -> Any:
        if not is_stock(h):
            return FunctionSpec()
        first, second, group = None, None, 1
        match h:
            case fn.Scaled():
                return self._function(h.function, x, scale * per_sample(h.weight, x))
            case fn.Zero():
                pass
            case fn.Box():
                first, second = aligned(h.lower, x, "lower"), aligned(h.upper, x, "upper")
            case fn.L1() | fn.SquaredL2():
                first = scale * h.weight_for(x)
            case fn.Huber():
                first, second = scale * h.weight_for(x), per_sample(h.delta, x, "delta")
            case fn.KullbackLeibler():
                first, second = scale * h.weight_for(x), aligned(h.observed, x, "observed")
            case fn.L21():
                first = scale * h.weight_for(x)
                # A group must span the leading dimensions after the batch, and no row or column.
                dims = {d % x.ndim for d in h.dim if x.shape[d] > 1}
                group, last = math.prod(x.shape[d] for d in dims), max(dims, default=0)
                if dims and (last >= x.ndim - 2 or group != math.prod(x.shape[1 : last + 1])):
                    return FunctionSpec()
                x = x[(slice(None), *[slice(1)] * last)]
            case _:
                return FunctionSpec()
        name = type(h).__name__.encode()
        return FunctionSpec(name, group, self._constant(first, x), self._constant(second, x))

    def _operator(self, L: op.LinearOperator, x: Tensor, gain: Tensor | float = 1) -> Any:
        if not is_stock(L):
            return None
        spec = OperatorSpec(type(L).__name__.encode())
        match L:
            case op.Scaled():
                return self._operator(L.operator, x, gain * per_sample(L.factor, x, "factor"))
            case op.Identity():
                pass
            case op.Diagonal() if not L.spread_dims(x.shape):
                spec.first = self._constant(L.weights, x)
            case op.Gradient(dims=1 | 2 | 3):
                spec.count = L.dims
            case op.Haar(dims=2):
                spec.count = L.levels
            case op.Blur(dims=2) if L.method != "fft":
                columns, rows = _separable_parts(L.kernel_for(x.shape).detach().to(x))
                if L.method == "auto" and _taps(columns) + _taps(rows) > _MOST_TAPS:
                    return None
                spec.boundary, spec.count = L.boundary.encode(), rows.shape[-2]
                spec.kernel_height, spec.kernel_width = columns.shape[-1], rows.shape[-1]
                fits = spec.kernel_height <= x.shape[-2] and spec.kernel_width <= x.shape[-1]
                if fits and spec.count == 1:
                    spec.is_self_adjoint = is_self_adjoint((columns, rows), L.boundary)
                spec.first, spec.second = (
                    self._constant(columns, columns),
                    self._constant(rows, rows),
                )
            case _:
                return None
        spec.gain = self._constant(x.new_ones(()) * gain, x[..., :1])
        return spec

    def _constant(self, value: Tensor | None, like: Tensor) -> Any:
        """`value`, or 0, as it broadcasts against `like`. Only rows and planes are filled out."""
        value = like.new_zeros(()) if value is None else value.detach().to(like)
        value = value[(None,) * (like.ndim - value.ndim)]
        is_uniform = value[0].numel() == 1
        shape = [*value.shape[:-1], like.shape[-1]]
        if math.prod(shape[1:-2]) > 1:
            shape[1:-2] = like.shape[1:-2]
        value = value.expand(shape).contiguous()
        self.tensors.append(value := value.view(len(value), *_planes(value)))
        strides = (value.stride(dim) * (value.shape[dim] > 1) for dim in range(3))
        return Constant(value.data_ptr(), *strides, is_uniform)


def _planes(x: Tensor) -> tuple[int, int, int]:
    """A sample's shape as planes, rows and columns."""
    return math.prod(x.shape[1:-2]), x.shape[-2] if x.ndim > 2 else 1, x.shape[-1]


def _separable_parts(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Columns (B, C, n, h) and rows (B, C, n, w) whose n products add up to the flipped kernel."""
    kernel = kernel.flip(-2, -1)
    shifts = torch.eye(kernel.shape[-1]).to(kernel)[None, None]
    columns, rows = rank_one_factors(kernel) or (kernel, shifts)
    return columns.mT, rows


def _taps(parts: Tensor) -> int:
    return int(parts.count_nonzero((-2, -1)).max())
