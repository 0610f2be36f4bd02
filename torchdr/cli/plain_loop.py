"""DR2 on the paper's problem as one would write it without this library, to time beside it."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from torchdr.cli.check import GAUSSIAN, SIGMA, TAU, VARIATION_WEIGHT, WAVELET_WEIGHT

_RELAXATION, _LEVELS = 1.8, 4

State = tuple[Tensor, ...]


def solve(b: Tensor, iterations: int, compiled: bool) -> Tensor:
    """For one channel, whose sides are multiples of 16."""
    kernel, zeros = GAUSSIAN.to(b)[None, None], torch.zeros_like
    step = _compiled_step() if compiled else _step
    state: State = (b.clone(), zeros(b), zeros(b), zeros(b), zeros(b))
    for _ in range(iterations):
        answer, state = step(state, b, kernel)
    return answer


@functools.cache
def _compiled_step() -> Callable[[State, Tensor, Tensor], tuple[Tensor, State]]:
    return torch.compile(_step, dynamic=False)


def _step(state: State, b: Tensor, kernel: Tensor) -> tuple[Tensor, State]:
    x, fit, bands, down, across = state
    slope = _blur(fit, kernel) + _haar_inverse(bands, _LEVELS)
    slope -= (
        pad(down[..., :-1, :], (0, 0, 1, 1)).diff(dim=-2) + pad(across[..., :-1], (1, 1)).diff()
    )
    p = (x - TAU * slope).clamp(0, 1)
    x_bar = 2 * p - x
    fit = (fit + SIGMA * (_blur(x_bar, kernel) - b)).clamp(-1, 1)
    bands = (bands + SIGMA * _haar(x_bar, _LEVELS)).clamp(-WAVELET_WEIGHT, WAVELET_WEIGHT)
    down = down + SIGMA * pad(x_bar.diff(dim=-2), (0, 0, 0, 1))
    across = across + SIGMA * pad(x_bar.diff(), (0, 1))
    excess = (down.hypot(across) / VARIATION_WEIGHT).clamp_min(1)
    pairs = zip(state, (p, fit, bands, down / excess, across / excess), strict=True)
    return p, tuple(old.lerp(new, _RELAXATION) for old, new in pairs)


def _blur(x: Tensor, kernel: Tensor) -> Tensor:
    """With a mirrored border, it is its own adjoint."""
    margin = kernel.shape[-1] // 2
    for dim in (-2, -1):
        head, tail = x.narrow(dim, 0, margin), x.narrow(dim, -margin, margin)
        x = torch.cat([head.flip(dim), x, tail.flip(dim)], dim)
    return conv2d(x, kernel)


def _mixed(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> State:
    return (a + b + c + d) / 2, (a - b + c - d) / 2, (a + b - c - d) / 2, (a - b - c + d) / 2


def _haar(x: Tensor, levels: int) -> Tensor:
    a, b, c, d = _mixed(*(x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)))
    a = _haar(a, levels - 1) if levels > 1 else a
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)


def _haar_inverse(y: Tensor, levels: int) -> Tensor:
    a, b, c, d = (each for half in y.chunk(2, -2) for each in half.chunk(2, -1))
    a, b, c, d = _mixed(_haar_inverse(a, levels - 1) if levels > 1 else a, b, c, d)
    return torch.stack([torch.stack([a, b], -1), torch.stack([c, d], -1)], -3).reshape(y.shape)
