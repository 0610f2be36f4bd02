"""Steps on the graph: three kernels, with two complex FFTs between them.

The state is (z, g, u), near (Kx, a∇x, cx). Two real images travel through each FFT, as the parts
of a complex one. `numbers` holds the step, a, c, the weight and the two bounds of each sample.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from torchdr.backends.description import GraphDescription
from torchdr.backends.plans import Plans
from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.formulas import Pack
from torchdr.backends.triton.launch import Axis, Constant, axis, blocks, constant, table
from torchdr.backends.triton.plan import Plan
from torchdr.backends.triton.repeater import Repeater, uses_graphs
from torchdr.backends.triton.static import may_keep, update_in_place
from torchdr.core.tables import tabulated


class _Constants(NamedTuple):
    like: Tensor
    numbers: Tensor
    gains: Tensor
    spectrum: Constant
    waves: tuple[Tensor, ...]
    data: tuple[Constant, ...]
    relaxation: Tensor
    counts_photons: bool

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(axis(self.like.shape, dim) for dim in range(2, self.like.ndim))


def run_on_graph(
    graph: GraphDescription,
    state: Tensor,
    step: Tensor,
    relaxation: Tensor,
    steps: int,
    notes: list[str],
    plans: Plans | None,
) -> Tensor:
    x = graph.like
    waves = tuple(_waves(x, *each) for each in zip(x.shape[2:], graph.axis_gains, strict=True))
    columns = (step, graph.gradient_gain, graph.image_gain, graph.weight, graph.lower, graph.upper)
    numbers = torch.stack([each.flatten().expand(len(x)) for each in columns], 1)
    pairs = torch.view_as_real(graph.spectrum.resolve_conj())
    spectrum = constant(pairs, pairs[:1, :1].expand(*x.shape[:2], *pairs.shape[2:]))
    data = tuple(constant(each, x) for each in (graph.observed, graph.trust, graph.clipped))
    gains = table(x, graph.axis_gains)
    c = _Constants(x, numbers, gains, spectrum, waves, data, relaxation, graph.counts_photons)
    if plans is not None and may_keep(x) and uses_graphs(x.device):
        update_in_place(plans, _step, (state,), (c,), notes, steps)
    else:
        Repeater(x.device, notes).run(lambda plan: _step(plan, (state,), c), steps)
    return _projected(Plan(x.device), state, c)[..., 1]


def _step(plan: Plan, variables: tuple[Tensor], c: _Constants) -> None:
    (state,), (batch, channels, *_), plane = variables, c.like.shape, c.like.shape[2:].numel()
    inputs = (_projected(plan, state, c), c.numbers, c.gains, c.data, c.relaxation, c.axes)
    plan.launch(update, blocks(batch, plane), state, *inputs, plane, channels, c.counts_photons)


def _projected(plan: Plan, state: Tensor, c: _Constants) -> Tensor:
    x, sides, size = c.like, c.like.shape[2:], c.like[0].numel()
    packed, grid = x.new_empty(*x.shape, 2), blocks(len(x), size)

    def transformed(transform: Callable[..., Tensor], norm: str) -> Tensor:
        result = transform(torch.view_as_complex(packed), sides, norm=norm)
        return torch.view_as_real(result.contiguous())

    plan.launch(pack, grid, state, packed, c.numbers, c.gains, c.axes, size)
    given = plan.call("spectrum", lambda: transformed(torch.fft.fftn, "backward"))
    inputs = (c.numbers, c.spectrum, c.waves, c.axes, sides.numel(), size)
    plan.launch(solve, grid, given, packed, *inputs)
    return plan.call("point", lambda: transformed(torch.fft.ifftn, "forward"))


@tabulated
def _waves(like: Tensor, length: int, gain: float) -> Tensor:
    """One axis's part of the spectrum of ∇*∇."""
    return like.new_tensor(
        [(2 * gain * math.sin(math.pi * k / length)) ** 2 for k in range(length)]
    )


@triton.jit
def pack(
    state: tensor,
    out: tensor,
    numbers: tensor,
    gains: tensor,
    axes: Pack,
    size: tensor,
    BLOCK: constexpr,
) -> None:
    """Writes z + i(a∇*g + cu), whose spectrum holds both parts of the normal equations."""
    sample, index, exists = f.place(size, BLOCK)
    first = sample * (2 + len(axes))
    rest = tl.load(state + ((first + 1 + len(axes)) * size + index), exists, 0.0)
    rest *= tl.load(numbers + (6 * sample + 2))
    for k in tl.static_range(len(axes)):
        part = f.difference_adjoint(
            state + (first + 1 + k) * size, index, axes[k], f.WRAPPED, exists
        )
        rest += tl.load(numbers + (6 * sample + 1)) * tl.load(gains + k) * part
    at = 2 * (sample * size + index)
    tl.store(out + at, tl.load(state + (first * size + index), exists, 0.0), exists)
    tl.store(out + (at + 1), rest, exists)


@triton.jit
def solve(
    given: tensor, out: tensor, numbers: tensor, spectrum: Pack, waves: Pack, axes: Pack,
    plane: tensor, size: tensor, BLOCK: constexpr,
) -> None:  # fmt: skip
    """From the spectrum of what `pack` wrote, to that of Kx + ix."""
    sample, index, exists = f.place(size, BLOCK)
    at = 2 * (sample * size + index)
    p, q = tl.load(given + at, exists, 0.0), tl.load(given + (at + 1), exists, 0.0)
    opposite, roughness = index, tl.zeros_like(p)
    for k in tl.static_range(len(axes)):
        frequency = index // axes[k][0] % axes[k][1]
        opposite += ((axes[k][1] - frequency) % axes[k][1] - frequency) * axes[k][0]
        roughness += tl.load(waves[k] + frequency)
    there = 2 * (sample * size + opposite)
    r, s = tl.load(given + there, exists, 0.0), tl.load(given + (there + 1), exists, 0.0)

    # The kernel is real, so the right half of its spectrum is the conjugate of the left.
    width = axes[len(axes) - 1][1]
    is_left = index % width <= width // 2
    left = tl.where(is_left, index, opposite)
    left = 2 * (left // width * (width // 2 + 1) + left % width)
    kr, ki = f.read(spectrum, sample, left), f.read(spectrum, sample, left + 1)
    ki = tl.where(is_left, ki, -ki)

    a, c = tl.load(numbers + (6 * sample + 1)), tl.load(numbers + (6 * sample + 2))
    gain = 0.5 / ((kr * kr + ki * ki + a * a * roughness + c * c) * plane)
    xr = gain * (kr * (p + r) + ki * (q - s) + (q + s))
    xi = gain * (kr * (q - s) - ki * (p + r) + (r - p))
    tl.store(out + at, kr * xr - ki * xi - xi, exists)
    tl.store(out + (at + 1), kr * xi + ki * xr + xr, exists)


@triton.jit
def _slope(pairs: tensor, index: tensor, along: Pack, exists: tensor) -> tensor:
    """A circular difference of the imaginary parts."""
    return f.difference(
        pairs + 1, 2 * index, (2 * (along[0] + 0 * index), along[1]), f.WRAPPED, exists
    )


@triton.jit
def update(
    state: tensor, point: tensor, numbers: tensor, gains: tensor, data: Pack, relaxation: tensor,
    axes: Pack, plane: tensor, channels: tensor, PHOTONS: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """Reads the graph's point p as Kx + ix, and adds λ(prox(2p − state) − p) to the state."""
    sample, pixel, exists = f.place(plane, BLOCK)
    size, own, rate = (plane + 0 * sample) * channels, numbers + 6 * sample, tl.load(relaxation)
    step, a, c = tl.load(own), tl.load(own + 1), tl.load(own + 2)
    state, point = state + sample * (2 + len(axes)) * size, point + 2 * sample * size

    square, index = tl.zeros((BLOCK,), step.dtype), pixel
    for _ in range(channels):
        for k in tl.static_range(len(axes)):
            slope = a * tl.load(gains + k) * _slope(point, index, axes[k], exists)
            reflected = 2 * slope - tl.load(state + ((1 + k) * size + index), exists, 0.0)
            square += reflected * reflected
        index += plane
    kept, index = 1 - f.shrinkage(square, step * tl.load(own + 3) / a), pixel

    for _ in range(channels):
        for k in tl.static_range(len(axes)):
            slope = a * tl.load(gains + k) * _slope(point, index, axes[k], exists)
            g = tl.load(state + ((1 + k) * size + index), exists, 0.0)
            g += rate * (kept * (2 * slope - g) - slope)
            tl.store(state + ((1 + k) * size + index), g, exists)

        blurred, z = tl.load(point + 2 * index, exists, 0.0), tl.load(state + index, exists, 0.0)
        b, pull = f.read(data[0], sample, index), step * f.read(data[1], sample, index)
        y = 2 * blurred - z
        moved = f.positive_root(y - pull, pull * b) - y if PHOTONS else pull / (1 + pull) * (b - y)
        moved = tl.where((f.read(data[2], sample, index) != 0) & (moved < 0), 0, moved)
        tl.store(state + index, z + rate * (blurred - z + moved), exists)

        image = c * tl.load(point + (2 * index + 1), exists, 0.0)
        u = tl.load(state + ((1 + len(axes)) * size + index), exists, 0.0)
        u += rate * (f.clamp(2 * image - u, c * tl.load(own + 4), c * tl.load(own + 5)) - image)
        tl.store(state + ((1 + len(axes)) * size + index), u, exists)
        index += plane
