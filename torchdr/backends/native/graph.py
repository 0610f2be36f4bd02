"""Steps on the graph: the engine's passes, with torch's FFTs between them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdr.backends.description import GraphDescription
from torchdr.backends.memory import empty_like
from torchdr.backends.native.binding import PACK, SOLVE, UPDATE_AND_PACK, Constant, GraphSpec, call
from torchdr.backends.native.constants import Constants
from torchdr.core.linalg import laplacian

# More points than this in one FFT fall out of the cache, and take a third longer.
_MOST_PER_FFT = 2**18


def run_on_graph(
    graph: GraphDescription, state: Tensor, step: Tensor, relaxation: Tensor, steps: int
) -> Tensor:
    x, constants, size = graph.like, Constants(), graph.like.shape[2:]

    def images(value: Tensor, sides: torch.Size = size) -> object:
        value = value if value.ndim == x.ndim else value[(None,) * (x.ndim - value.ndim)]
        rows = constants.own(value.expand(-1, -1, *sides)).flatten(2, -2)
        parts = 1 + rows.is_complex()
        strides = (parts * rows.stride(dim) * (rows.shape[dim] > 1) for dim in range(3))
        return Constant(rows.data_ptr(), *strides, False)

    spec = GraphSpec(*x.shape[:2], len(size), *(1, *size)[-3:])
    spec.is_double, spec.counts_photons = x.dtype == torch.float64, graph.counts_photons
    spec.deep_gain, spec.down_gain, spec.across_gain = (0, *graph.axis_gains)[-3:]
    spec.observed, spec.trust = images(graph.observed), images(graph.trust)
    spec.spectrum = images(graph.spectrum, graph.spectrum.shape[2:])
    spec.clipped = images(
        x.new_zeros((), dtype=torch.bool) if graph.clipped is None else graph.clipped
    )
    numbers = (step, graph.gradient_gain, graph.image_gain, graph.weight, graph.lower, graph.upper)
    table = torch.stack([each.flatten().expand(len(x)) for each in numbers], 1)
    roughness = constants.own(laplacian(size, x, graph.axis_gains))
    spec.laplacian, spec.numbers = roughness.data_ptr(), table.data_ptr()
    packed = torch.view_as_complex(empty_like(x[..., None].expand(*x.shape, 2)))
    spec.state, spec.output, spec.relaxation = state.data_ptr(), packed.data_ptr(), relaxation

    groups = packed.flatten(0, 1).split(max(_MOST_PER_FFT // size.numel(), 1))
    dims, results = tuple(range(-len(size), 0)), list[Tensor]()
    inputs, each_image = np.empty(x.shape[:2].numel(), np.uintp), packed[0, 0].nbytes
    spec.inputs = inputs.ctypes.data

    def transform(fft: Callable[..., Tensor], norm: str) -> None:
        results.clear()  # So that the next FFT gets the same memory, which is still in the cache.
        results.extend(fft(each, dim=dims, norm=norm).contiguous() for each in groups)
        inputs[:] = [r.data_ptr() + k * each_image for r in results for k in range(r.shape[0])]

    for iteration in range(steps + 1):
        call("torchdr_graph", spec, UPDATE_AND_PACK if iteration else PACK)
        transform(torch.fft.fftn, "backward")
        call("torchdr_graph", spec, SOLVE)
        transform(torch.fft.ifftn, "forward")
    return torch.cat([each.imag for each in results]).view(x.shape)
