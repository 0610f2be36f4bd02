"""What the kernels share: reading constants, proxes, and finite differences.

Every index has 64 bits. The formulas are those of `torchdr.functions`.
"""

from typing import TypeAlias

import triton
import triton.language as tl
from triton.language import constexpr, tensor

Pack: TypeAlias = tl.tuple
"""Arguments that travel together. `launch.py` says what each kind holds."""

# What lies beyond the last element of an axis.
REPEATED, WRAPPED, ZERO = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


@triton.jit
def place(size: tensor, BLOCK: constexpr) -> Pack:
    """This program's sample, its indices into that sample, and which of them exist."""
    program, blocks = tl.program_id(0).to(tl.int64), (size + BLOCK - 1) // BLOCK
    index = program % blocks * BLOCK + tl.arange(0, BLOCK)
    return program // blocks, index, index < size


@triton.jit
def tile(height: tensor, width: tensor, ROWS: constexpr, COLUMNS: constexpr) -> Pack:
    """This program's plane, and which tile of that it has, counted down and across."""
    program = tl.program_id(0).to(tl.int64)
    down, across = (height + ROWS - 1) // ROWS, (width + COLUMNS - 1) // COLUMNS
    return program // across // down, program // across % down, program % across


@triton.jit
def read(constant: Pack, sample: tensor, index: tensor) -> tensor:
    return tl.load(constant[0] + (sample * constant[1] + index % constant[2]))


@triton.jit
def clamp(x: tensor, lower: tensor, upper: tensor) -> tensor:
    """Unlike a minimum and a maximum, it lets a NaN in x through."""
    x = tl.where(x < lower, lower, x)
    return tl.where(x > upper, upper, x)


@triton.jit
def quotient(numerator: tensor, denominator: tensor) -> tensor:
    """0 where the denominator is 0."""
    return tl.where(denominator == 0, 0, numerator / tl.where(denominator == 0, 1, denominator))


@triton.jit
def positive_root(a: tensor, c: tensor) -> tensor:
    """The root p ≥ 0 of p² − a·p − c, without cancellation."""
    larger = (tl.abs(a) + tl.sqrt(a * a + 4 * c)) / 2
    return tl.where(a > 0, larger, quotient(c, larger))


@triton.jit
def shrinkage(square: tensor, radius: tensor) -> tensor:
    """What brings a vector of this squared length into the ball of this radius."""
    return tl.where(square <= radius * radius, 1, quotient(radius, tl.sqrt(square)))


@triton.jit
def prox(x: tensor, step: tensor, a: tensor, b: tensor, NAME: constexpr) -> tensor:
    if NAME == "Box":
        x = clamp(x, a, b)
    elif NAME == "L1":
        x = x - clamp(x, -step * a, step * a)
    elif NAME == "SquaredL2":
        x = x / (1 + step * a)
    elif NAME == "Huber":
        x = x - step * a * clamp(x / (b + step * a), -1.0, 1.0)
    elif NAME == "KullbackLeibler":
        x = positive_root(x - step * a, step * a * b)
    else:
        tl.static_assert(NAME == "Zero")
    return x


@triton.jit
def prox_conjugate(x: tensor, step: tensor, a: tensor, b: tensor, NAME: constexpr) -> tensor:
    if NAME == "Box":
        x = x - clamp(x, step * a, step * b)
    elif NAME == "L1":
        x = clamp(x, -a, a)
    elif NAME == "SquaredL2":
        x = x * (a / (a + step))
    elif NAME == "Huber":
        x = a * clamp(x / (a + step * b), -1.0, 1.0)
    elif NAME == "KullbackLeibler":
        x = a - positive_root(a - x, step * a * b)
    else:
        tl.static_assert(NAME == "Zero")
        x = tl.zeros_like(x)
    return x


@triton.jit
def difference(x: tensor, index: tensor, axis: Pack, border: tensor, exists: tensor) -> tensor:
    """The next element of x along the axis, less this one."""
    stride, length = axis
    at = index // stride % length
    is_last = at == length - 1
    following = index + tl.where(is_last, -at * (border == WRAPPED), 1) * stride
    beyond = tl.load(x + following, exists & ~(is_last & (border == ZERO)), 0.0)
    return beyond - tl.load(x + index, exists, 0.0)


@triton.jit
def before(index: tensor, axis: Pack, border: tensor, exists: tensor) -> Pack:
    """For the adjoint: where the previous difference is, if it counts, and if this one does."""
    stride, length = axis
    at = index // stride % length
    previous = index + tl.where(at == 0, length - 1, -1).to(tl.int64) * stride
    has_previous = exists & ((at > 0) | (border == WRAPPED))
    return previous, has_previous, exists & ((at < length - 1) | (border != REPEATED))


@triton.jit
def difference_adjoint(
    y: tensor, index: tensor, axis: Pack, border: tensor, exists: tensor
) -> tensor:
    previous, has_previous, counts = before(index, axis, border, exists)
    return tl.load(y + previous, has_previous, 0.0) - tl.load(y + index, counts, 0.0)
