"""The sweeps of DR1 and DR2, and the norms of their residual, in the names of docs/algorithms.md.

No kernel reads a neighbour from an array that it writes, so its programs may run in any order.
A term is a `sweeper.Term`. Its operator is a gradient or, if it has no axes, a multiple.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.formulas import Pack


@triton.jit
def _gain(gains: Pack, axis: constexpr, sample: tensor) -> tensor:
    return f.read(gains, sample, axis + 0 * sample)


@triton.jit
def adjoint_sum_of(
    terms: Pack, other: tensor, size: tensor, sample: tensor, index: tensor, exists: tensor,
    total: tensor,
) -> tensor:  # fmt: skip
    """total + ΣL*v, where each term's source is its v."""
    if other is not None:
        total += tl.load(other + (sample * size + index), exists, 0.0)
    for t in tl.static_range(len(terms)):
        term = terms[t]
        if len(term.axes) == 0:
            v = tl.load(term.source + (sample * size + index), exists, 0.0)
            total += _gain(term.gains, 0, sample) * v
        for k in tl.static_range(len(term.axes)):
            y = term.source + (sample * len(term.axes) + k) * size
            part = f.difference_adjoint(y, index, term.axes[k], term.border, exists)
            total += _gain(term.gains, k, sample) * part
    return total


@triton.jit
def image_of(operator: Pack, size: tensor, sample: tensor, index: tensor, exists: tensor) -> tensor:
    """Lx. `operator` is x, and the gains, axes and border of a term."""
    x, gains, axes, border = operator[0], operator[1], operator[2], operator[3]
    x, image = x + sample * size, tl.zeros(index.shape, x.dtype.element_ty)
    if len(axes) == 0:
        image += _gain(gains, 0, sample) * tl.load(x + index, exists, 0.0)
    for k in tl.static_range(len(axes)):
        along = index - k * (size + 0 * sample)
        counts = exists & (along >= 0) & (along < size)
        image += _gain(gains, k, sample) * f.difference(x, along, axes[k], border, counts)
    return image


@triton.jit
def gram_of(
    term: Pack, size: tensor, sample: tensor, index: tensor, exists: tensor, like: tensor
) -> tensor:
    """L*Lw, where the term's source is w."""
    w, total = term.source + sample * size, tl.zeros_like(like)
    if len(term.axes) == 0:
        gain = _gain(term.gains, 0, sample)
        total += gain * gain * tl.load(w + index, exists, 0.0)
    for k in tl.static_range(len(term.axes)):
        previous, has_previous, counts = f.before(index, term.axes[k], term.border, exists)
        curve = f.difference(w, previous, term.axes[k], term.border, has_previous)
        curve -= f.difference(w, index, term.axes[k], term.border, counts)
        gain = _gain(term.gains, k, sample)
        total += gain * gain * curve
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
            slope = adjoint_sum_of(terms, other, size, sample, index, exists, slope)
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
            tl.store(x + at, old + tl.load(relaxation + sample) * (p - old), exists)


@triton.jit
def dual(
    v: tensor, term: Pack, argument: tensor, result: tensor, relaxation: tensor,
    constants: Pack, size: tensor, groups: tensor, members: tensor,
    NAME: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """The prox of one term's conjugate, at v + σ(L·x_bar − r). Only `L21` has larger groups."""
    sample, index, exists = f.place(groups, BLOCK)
    first, second, offset = constants
    a, b = f.read(first, sample, index), f.read(second, sample, index)
    start, sigma = sample * groups * members, tl.load(term.sigma + sample)
    # In a loop, Triton 3.5 and 3.6 mistype a nested argument that holds a 1, but not a new tuple.
    operator = (term.source, term.gains, [axis for axis in term.axes], term.border)  # noqa: C416
    if NAME == "L21":
        square, at = tl.zeros_like(a), index
        for _ in range(members):
            value = tl.load(v + (start + at), exists, 0.0)
            value += sigma * (
                image_of(operator, size, sample, at, exists) - f.read(offset, sample, at)
            )
            square, at = square + value * value, at + groups
        factor = f.shrinkage(square, a)
    for _ in range(members):
        old = tl.load(v + (start + index), exists, 0.0)
        image = image_of(operator, size, sample, index, exists) - f.read(offset, sample, index)
        value = old + sigma * image
        if argument is not None:
            tl.store(argument + (start + index), value, exists)
        if NAME is not None:
            value = value * factor if NAME == "L21" else f.prox_conjugate(value, sigma, a, b, NAME)
            if result is not None:
                tl.store(result + (start + index), value, exists)
            tl.store(
                v + (start + index), old + tl.load(relaxation + sample) * (value - old), exists
            )
        index += groups


@triton.jit
def adjoint(
    x: tensor, x_bar: tensor, u: tensor, adjoint_sum: tensor, w: tensor, other: tensor, terms: Pack,
    tau: tensor, relaxation: tensor, size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """From here to the end of DR1's step, x_bar's memory holds the change of x."""
    sample, index, exists = f.place(size, BLOCK)
    at, rate = sample * size + index, tl.load(relaxation + sample)
    old_u = tl.load(u + at, exists, 0.0)
    total = adjoint_sum_of(terms, other, size, sample, index, exists, tl.zeros_like(old_u))
    correction = tl.load(tau + sample) / rate * (total - tl.load(adjoint_sum + at, exists, 0.0))
    delta = tl.load(x_bar + at, exists, 0.0) - old_u - tl.load(x + at, exists, 0.0) - correction
    tl.store(x_bar + at, delta + correction / 2, exists)
    tl.store(u + at, old_u + rate * (delta / 2 - old_u), exists)
    tl.store(adjoint_sum + at, total, exists)
    tl.store(w + at, delta - old_u, exists)


@triton.jit
def gram(
    x: tensor, change: tensor, terms: Pack, tau: tensor, relaxation: tensor,
    size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """x ← x + λ(change − τΣσL*Lw/2), where each term's source is w."""
    sample, index, exists = f.place(size, BLOCK)
    at = sample * size + index
    old = tl.load(x + at, exists, 0.0)
    total = tl.zeros_like(old)
    for t in tl.static_range(len(terms)):
        total += tl.load(terms[t].sigma + sample) * gram_of(
            terms[t], size, sample, index, exists, old
        )
    move = tl.load(change + at, exists, 0.0) - tl.load(tau + sample) * total / 2
    tl.store(x + at, old + tl.load(relaxation + sample) * move, exists)


@triton.jit
def _store_squares(
    squares: tensor, room: tensor, size: tensor, values: Pack, exists: tensor, BLOCK: constexpr
) -> None:
    """This program's share of four squared norms. `squares` is (B, room, 4), and starts at 0."""
    program, blocks = tl.program_id(0).to(tl.int64), (size + BLOCK - 1) // BLOCK
    squares += 4 * (program // blocks * room + program % blocks)
    for k in tl.static_range(4):
        wide = tl.where(exists, values[k], 0).to(tl.float64)
        tl.store(squares + k, tl.sum(wide * wide))


@triton.jit
def primal_norms(
    squares: tensor, room: tensor, argument: tensor, result: tensor, terms: Pack, tau: tensor,
    linear: Pack, size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """The row of f in `residual.norms_of`."""
    sample, index, exists = f.place(size, BLOCK)
    x = tl.load(result + (sample * size + index), exists, 0.0)
    slope = (tl.load(argument + (sample * size + index), exists, 0.0) - x) / tl.load(tau + sample)
    imbalance = slope - f.read(linear, sample, index)
    imbalance = adjoint_sum_of(terms, None, size, sample, index, exists, imbalance)
    _store_squares(squares, room, size, (slope, x, imbalance, tl.zeros_like(x)), exists, BLOCK)


@triton.jit
def dual_norms(
    squares: tensor, room: tensor, argument: tensor, result: tensor, term: Pack, offset: Pack,
    size: tensor, dual_size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """A term's row in `residual.norms_of`."""
    sample, index, exists = f.place(dual_size, BLOCK)
    at = sample * dual_size + index
    v = tl.load(result + at, exists, 0.0)
    found_at = (tl.load(argument + at, exists, 0.0) - v) / tl.load(term.sigma + sample)
    operator = (term.source, term.gains, term.axes, term.border)
    miss = (
        image_of(operator, size, sample, index, exists) - f.read(offset, sample, index) - found_at
    )
    _store_squares(squares, room, dual_size, (v, found_at, tl.zeros_like(v), miss), exists, BLOCK)
