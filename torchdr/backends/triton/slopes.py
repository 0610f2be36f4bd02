"""The derivatives of the proxes in `formulas.py`: by the argument, the step and two constants."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.formulas import Pack


@triton.jit
def _side(x: tensor, lower: tensor, upper: tensor) -> tensor:
    """Which bound a clamp gives: −1, 1, or 0 for neither. At a tie it is the bound."""
    return tl.where(x <= lower, -1, tl.where(x >= upper, 1, 0)).to(x.dtype)


@triton.jit
def _root_slopes(a: tensor, c: tensor) -> Pack:
    """Those of `positive_root`, by a and by c."""
    by_c = f.quotient(1 + 0 * a, tl.sqrt(a * a + 4 * c))
    return f.positive_root(a, c) * by_c, by_c


@triton.jit
def of_prox(x: tensor, step: tensor, a: tensor, b: tensor, NAME: constexpr) -> Pack:
    by_x, by_strength, by_b = 1 + tl.zeros_like(x), tl.zeros_like(x), tl.zeros_like(x)
    if NAME == "Box":
        side = _side(x, a, b)
        by_x, by_b = 1 - side * side, side * (side + 1) / 2
    elif NAME == "L1":
        by_strength = -_side(x, -step * a, step * a)
        by_x = by_strength * by_strength
    elif NAME == "SquaredL2":
        by_x = 1 / (1 + step * a)
        by_strength = -x * by_x * by_x
    elif NAME == "Huber":
        y = x / (b + step * a)
        k = tl.where(tl.abs(y) < 1, step * a / (b + step * a), 0)
        by_x, by_strength, by_b = 1 - k, k * y - f.clamp(y, -1.0, 1.0), k * y
    elif NAME == "KullbackLeibler":
        by_x, by_c = _root_slopes(x - step * a, step * a * b)
        by_strength, by_b = by_c * b - by_x, by_c * step * a
    if NAME == "Box":
        by_step, by_a = by_strength, 1 - by_x - by_b
    else:
        by_step, by_a = by_strength * a, by_strength * step
    return by_x, by_step, by_a, by_b


@triton.jit
def of_prox_conjugate(x: tensor, step: tensor, a: tensor, b: tensor, NAME: constexpr) -> Pack:
    zero = tl.zeros_like(x)
    by_x, by_step, by_a, by_b = zero, zero, zero, zero
    if NAME == "Box":
        side = _side(x, step * a, step * b)
        by_x, by_step = side * side, tl.where(side < 0, -a, tl.where(side > 0, -b, 0))
        by_a, by_b = tl.where(side < 0, -step, zero), tl.where(side > 0, -step, zero)
    elif NAME == "L1":
        by_a = _side(x, -a, a)
        by_x = 1 - by_a * by_a
    elif NAME == "SquaredL2":
        d = 1 / (a + step)
        by_x, by_step, by_a = a * d, -x * d * d * a, x * d * d * step
    elif NAME == "Huber":
        y = x / (a + step * b)
        by_x = tl.where(tl.abs(y) < 1, a / (a + step * b), 0)
        by_step, by_a, by_b = -by_x * y * b, f.clamp(y, -1.0, 1.0) - by_x * y, -by_x * y * step
    elif NAME == "KullbackLeibler":
        by_x, by_c = _root_slopes(a - x, step * a * b)
        by_step, by_a, by_b = -by_c * a * b, 1 - by_x - by_c * step * b, -by_c * step * a
    return by_x, by_step, by_a, by_b
