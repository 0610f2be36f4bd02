"""The reverse sweeps. Capitals name gradients, as in docs/algorithms.md.

`sums` is None, or (B, room, columns) in float64, where each program leaves its share of the
gradients of τ, λ and the σᵢ.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torchdr.backends.triton import formulas as f
from torchdr.backends.triton import slopes
from torchdr.backends.triton.formulas import Pack
from torchdr.backends.triton.sweeps import adjoint_sum_of, gram_of, image_of


@triton.jit
def _add(array: tensor, at: tensor, value: tensor, exists: tensor) -> None:
    if array is not None:
        tl.store(array + at, tl.load(array + at, exists, 0.0) + value, exists)


@triton.jit
def _row(sums: tensor, room: tensor, columns: tensor, size: tensor, BLOCK: constexpr) -> tensor:
    program, blocks = tl.program_id(0).to(tl.int64), (size + BLOCK - 1) // BLOCK
    return sums + columns * (program // blocks * room + program % blocks)


@triton.jit
def _store_sum(place: tensor, values: tensor, exists: tensor) -> None:
    tl.store(place, tl.sum(tl.where(exists, values, 0)).to(tl.float64))


@triton.jit
def reverse_couple(
    sums: tensor, room: tensor, columns: tensor, X: tensor, U: tensor, S: tensor, Delta: tensor,
    u: tensor, w: tensor, change: tensor, terms: Pack, tau: tensor, relaxation: tensor,
    size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """That of DR1's last two sweeps. Each term's source is X."""
    sample, index, exists = f.place(size, BLOCK)
    at, step, rate = sample * size + index, tl.load(tau + sample), tl.load(relaxation + sample)
    of_x, of_u = tl.load(X + at, exists, 0.0), tl.load(U + at, exists, 0.0)
    own_w, W = tl.load(w + at, exists, 0.0), tl.zeros_like(of_x)
    for t in tl.static_range(len(terms)):
        by_sigma = -rate * step / 2 * gram_of(terms[t], size, sample, index, exists, W)
        W += tl.load(terms[t].sigma + sample) * by_sigma
        if sums is not None:
            _store_sum(_row(sums, room, columns, size, BLOCK) + (2 + t), by_sigma * own_w, exists)
    delta = rate * (of_x + of_u / 2) + W
    C = rate * of_x / 2 - delta
    tl.store(Delta + at, delta, exists)
    tl.store(U + at, (1 - rate) * of_u - W, exists)
    _add(S, at, step / rate * C, exists)
    if sums is not None:
        own_u, own_change = tl.load(u + at, exists, 0.0), tl.load(change + at, exists, 0.0)
        correction, row = (
            2 * C * (own_change - own_w - own_u),
            _row(sums, room, columns, size, BLOCK),
        )
        _store_sum(row, (W * own_w + correction) / step, exists)
        moves = of_x * own_change + of_u * (own_w - own_u) / 2
        _store_sum(row + 1, moves + (W * own_w - correction) / rate, exists)


@triton.jit
def reverse_dual(
    sums: tensor, room: tensor, columns: tensor, column: tensor, V: tensor, seed: tensor,
    first: tensor, second: tensor, offset: tensor, v: tensor, argument: tensor, out: tensor,
    term: Pack, relaxation: tensor, constants: Pack, size: tensor, groups: tensor, members: tensor,
    NAME: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """V takes its share of the term's source, S. Then, with an argument, σB goes to `out`."""
    sample, index, exists = f.place(groups, BLOCK)
    a, b = f.read(constants[0], sample, index), f.read(constants[1], sample, index)
    start, sigma, rate = (
        sample * groups * members,
        tl.load(term.sigma + sample),
        tl.load(relaxation + sample),
    )
    operator = (term.source, term.gains, [axis for axis in term.axes], term.border)  # noqa: C416
    square, dot, own = tl.zeros_like(a), tl.zeros_like(a), sample * groups + index
    by_rate, by_sigma = square, square
    if NAME == "L21" and argument is not None:
        at = index
        for _ in range(members):
            of_v = tl.load(V + (start + at), exists, 0.0) + image_of(
                operator, size, sample, at, exists
            )
            Q, value = rate * of_v, tl.load(argument + (start + at), exists, 0.0)
            if seed is not None:
                Q += tl.load(seed + (start + at), exists, 0.0)
            square, dot, at = square + value * value, dot + value * Q, at + groups
        factor, along = f.shrinkage(square, a) * (a > 0), f.quotient(dot, tl.sqrt(square))
        along = tl.where(square > a * a, along, 0)
        bend = f.quotient(factor * along, tl.sqrt(square))
        _add(first, own, along, exists)
    for _ in range(members):
        place = start + index
        of_v = tl.load(V + place, exists, 0.0) + image_of(operator, size, sample, index, exists)
        if argument is not None:
            Q, value = rate * of_v, tl.load(argument + place, exists, 0.0)
            if seed is not None:
                Q += tl.load(seed + place, exists, 0.0)
            if NAME == "L21":
                q, B = factor * value, factor * Q - bend * value
            else:
                by_x, by_step, by_a, by_b = slopes.of_prox_conjugate(value, sigma, a, b, NAME)
                q, B = f.prox_conjugate(value, sigma, a, b, NAME), by_x * Q
                by_sigma += by_step * Q
                _add(first, place, by_a * Q, exists)
                _add(second, place, by_b * Q, exists)
            old = tl.load(v + place, exists, 0.0)
            by_rate, by_sigma = by_rate + of_v * (q - old), by_sigma + B * (value - old) / sigma
            tl.store(out + place, sigma * B, exists)
            _add(offset, place, -sigma * B, exists)
            of_v = (1 - rate) * of_v + B
        tl.store(V + place, of_v, exists)
        index += groups
    if sums is not None:
        _store_sum(_row(sums, room, columns, groups, BLOCK) + 1, by_rate, exists)
        _store_sum(_row(sums, room, columns, groups, BLOCK) + column, by_sigma, exists)


@triton.jit
def reverse_primal(
    sums: tensor, room: tensor, columns: tensor, X: tensor, U: tensor, S: tensor, seed: tensor,
    first: tensor, second: tensor, shift: tensor, linear: tensor, x: tensor, argument: tensor,
    Delta: tensor, terms: Pack, tau: tensor, relaxation: tensor, constants: Pack, size: tensor,
    NAME: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """Each term's source is its σB. Only DR1 has a U."""
    sample, index, exists = f.place(size, BLOCK)
    at, step, rate = sample * size + index, tl.load(tau + sample), tl.load(relaxation + sample)
    a, b = f.read(constants[0], sample, index), f.read(constants[1], sample, index)
    by, value = f.read(constants[2], sample, index), tl.load(argument + at, exists, 0.0)
    given = tl.load(X + at, exists, 0.0)
    X_bar = adjoint_sum_of(terms, None, size, sample, index, exists, tl.zeros_like(given))
    if U is not None:
        delta = tl.load(Delta + at, exists, 0.0)
        P, of_x, of_sum = delta + X_bar, given - delta, step * (delta / rate - given / 2)
        _add(U, at, X_bar, exists)
    else:
        P, of_x, of_sum = rate * given + 2 * X_bar, (1 - rate) * given - X_bar, tl.zeros_like(given)
    if seed is not None:
        P += tl.load(seed + at, exists, 0.0)
    by_x, by_step, by_a, by_b = slopes.of_prox(value - by, step, a, b, NAME)
    A = by_x * P
    tl.store(X + at, of_x + A, exists)
    tl.store(S + at, of_sum - step * A, exists)
    _add(first, at, by_a * P, exists)
    _add(second, at, by_b * P, exists)
    _add(shift, at, P - A, exists)
    _add(linear, at, step * A, exists)
    if sums is not None:
        old, row = tl.load(x + at, exists, 0.0), _row(sums, room, columns, size, BLOCK)
        _store_sum(row, by_step * P + A * (value - old) / step, exists)
        if U is None:
            _store_sum(row + 1, given * (by + f.prox(value - by, step, a, b, NAME) - old), exists)
