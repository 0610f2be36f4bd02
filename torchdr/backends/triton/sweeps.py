"""The sweeps of DR1 and DR2, in the names of docs/algorithms.md.

No kernel reads a neighbour from an array that it writes, so its programs may run in any order.
A term's operator is the identity, if it has no axes, or a gradient.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.formulas import Pack


@triton.jit
def _gain(term: Pack, axis: constexpr, sample: tensor) -> tensor:
    return f.read(term[2], sample, axis + 0 * sample)


@triton.jit
def _adjoint_sum(
    terms: Pack,
    other: tensor,
    size: tensor,
    sample: tensor,
    index: tensor,
    exists: tensor,
    total: tensor,
) -> tensor:
    """total + ΣL*v."""
    if other is not None:
        total += tl.load(other + (sample * size + index), exists, 0.0)
    for t in tl.static_range(len(terms)):
        term = terms[t]
        if len(term[3]) == 0:
            total += _gain(term, 0, sample) * tl.load(
                term[0] + (sample * size + index), exists, 0.0
            )
        for k in tl.static_range(len(term[3])):
            y = term[0] + (sample * len(term[3]) + k) * size
            part = f.difference_adjoint(y, index, term[3][k], term[4], exists)
            total += _gain(term, k, sample) * part
    return total


@triton.jit
def primal(
    x: tensor, x_bar: tensor, u: tensor, adjoint_sum: tensor, other: tensor, terms: Pack,
    argument: tensor, result: tensor, tau: tensor, relaxation: tensor, constants: Pack,
    size: tensor, NAME: constexpr, PROX: constexpr, EXTRAPOLATE: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """p₁ and x_bar. Only DR1 has a u, and only DR2 moves x here."""
    sample, index, exists = f.place(size, BLOCK)
    at, step = sample * size + index, tl.load(tau + sample)
    old = tl.load(x + at, exists, 0.0)
    if PROX:
        first, second, shift, linear = constants
        slope = -f.read(linear, sample, index)
        if u is not None:
            slope += tl.load(adjoint_sum + at, exists, 0.0)
        else:
            slope = _adjoint_sum(terms, other, size, sample, index, exists, slope)
        p = old - step * slope
        if argument is not None:
            tl.store(argument + at, p, exists)
        if NAME is not None:
            a, b = f.read(first, sample, index), f.read(second, sample, index)
            by = f.read(shift, sample, index)
            p = by + f.prox(p - by, step, a, b, NAME)
            if result is not None:
                tl.store(result + at, p, exists)
    else:
        p = tl.load(result + at, exists, 0.0)
    if EXTRAPOLATE:
        if u is not None:
            tl.store(x_bar + at, p + tl.load(u + at, exists, 0.0), exists)
        else:
            tl.store(x_bar + at, p + (p - old), exists)
            tl.store(x + at, old + tl.load(relaxation) * (p - old), exists)


@triton.jit
def _dual_argument(
    x_bar: tensor, term: Pack, offset: Pack, size: tensor, dual_size: tensor,
    sample: tensor, index: tensor, exists: tensor,
) -> Pack:  # fmt: skip
    """v, and v + σ(L·x_bar − r)."""
    x, image = x_bar + sample * size, -f.read(offset, sample, index)
    if len(term[3]) == 0:
        image += _gain(term, 0, sample) * tl.load(x + index, exists, 0.0)
    for k in tl.static_range(len(term[3])):
        is_along = exists & (index >= k * size) & (index - k * size < size)
        slope = f.difference(x, index - k * size, term[3][k], term[4], is_along)
        image += _gain(term, k, sample) * slope
    v = tl.load(term[0] + (sample * dual_size + index), exists, 0.0)
    return v, v + tl.load(term[1] + sample) * image


@triton.jit
def dual(
    x_bar: tensor, term: Pack, argument: tensor, result: tensor, relaxation: tensor,
    constants: Pack, size: tensor, groups: tensor, members: tensor,
    NAME: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """The prox of one term's conjugate. But for `L21`, each element is a group."""
    sample, index, exists = f.place(groups, BLOCK)
    first, second, offset = constants
    a, b = f.read(first, sample, index), f.read(second, sample, index)
    size, dual_size = size + 0 * sample, (groups + 0 * sample) * members
    if NAME == "L21":
        square, at = tl.zeros_like(a), index
        for _ in range(members):
            value = _dual_argument(x_bar, term, offset, size, dual_size, sample, at, exists)[1]
            square, at = square + value * value, at + groups
        factor = f.shrinkage(square, a)
    for _ in range(members):
        v, value = _dual_argument(x_bar, term, offset, size, dual_size, sample, index, exists)
        place = sample * dual_size + index
        if argument is not None:
            tl.store(argument + place, value, exists)
        if NAME is not None:
            if NAME == "L21":
                value = value * factor
            else:
                value = f.prox_conjugate(value, tl.load(term[1] + sample), a, b, NAME)
            if result is not None:
                tl.store(result + place, value, exists)
            tl.store(term[0] + place, v + tl.load(relaxation) * (value - v), exists)
        index += groups


@triton.jit
def adjoint(
    x: tensor, x_bar: tensor, u: tensor, adjoint_sum: tensor, w: tensor, other: tensor, terms: Pack,
    tau: tensor, relaxation: tensor, size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """From here to the end of DR1's step, x_bar's memory holds the change of x."""
    sample, index, exists = f.place(size, BLOCK)
    at, rate = sample * size + index, tl.load(relaxation)
    old_u = tl.load(u + at, exists, 0.0)
    total = _adjoint_sum(terms, other, size, sample, index, exists, tl.zeros_like(old_u))
    correction = tl.load(tau + sample) / rate * (total - tl.load(adjoint_sum + at, exists, 0.0))
    delta = tl.load(x_bar + at, exists, 0.0) - old_u - tl.load(x + at, exists, 0.0) - correction
    tl.store(x_bar + at, delta + correction / 2, exists)
    tl.store(u + at, old_u + rate * (delta / 2 - old_u), exists)
    tl.store(adjoint_sum + at, total, exists)
    tl.store(w + at, delta - old_u, exists)


@triton.jit
def gram(
    x: tensor, change: tensor, w: tensor, terms: Pack, tau: tensor, relaxation: tensor,
    size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """x ← x + λ(change − τΣσL*Lw/2)."""
    sample, index, exists = f.place(size, BLOCK)
    at, own = sample * size + index, w + sample * size
    old = tl.load(x + at, exists, 0.0)
    total = tl.zeros_like(old)
    for t in tl.static_range(len(terms)):
        term = terms[t]
        sigma = tl.load(term[1] + sample)
        if len(term[3]) == 0:
            gain = _gain(term, 0, sample)
            total += sigma * gain * gain * tl.load(own + index, exists, 0.0)
        for k in tl.static_range(len(term[3])):
            previous, has_previous, counts = f.before(index, term[3][k], term[4], exists)
            curve = f.difference(own, previous, term[3][k], term[4], has_previous)
            curve -= f.difference(own, index, term[3][k], term[4], counts)
            total += sigma * _gain(term, k, sample) * _gain(term, k, sample) * curve
    move = tl.load(change + at, exists, 0.0) - tl.load(tau + sample) * total / 2
    tl.store(x + at, old + tl.load(relaxation) * move, exists)
