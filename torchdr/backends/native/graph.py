"""The steps of torchdr/imaging/graph.py on the engine, with torch's FFTs between its passes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr.backends.native.binding import PACK, SOLVE, UPDATE_AND_PACK, Constant, GraphSpec, call
from torchdr.backends.native.memory import empty_like


def run_on_graph(
    state: Tensor,
    images: tuple[Tensor, Tensor, Tensor, Tensor],
    numbers: Tensor,
    gains: Sequence[float],
    photons: bool,
    relaxation: float,
    iterations: int,
) -> Tensor:
    """Overwrite the contiguous `state`, and return the last x.

    `images` are the observation, the kernel's spectrum, the trust, and the Laplacian's spectrum.
    """
    observed, spectrum, trust, laplacian = (each.contiguous() for each in images)
    numbers, size = numbers.contiguous(), observed.shape[2:]
    spec = GraphSpec(*observed.shape[:2], len(size), *(1, *size)[-3:])
    spec.is_double, spec.counts_photons = state.dtype == torch.float64, photons
    spec.deep_gain, spec.down_gain, spec.across_gain = (0, *gains)[-3:]
    spec.observed, spec.spectrum, spec.trust = map(_broadcasting, (observed, spectrum, trust))
    spec.laplacian, spec.numbers = laplacian.data_ptr(), numbers.data_ptr()
    packed = torch.view_as_complex(empty_like(observed[..., None].expand(*observed.shape, 2)))
    spec.state, spec.output, spec.relaxation = state.data_ptr(), packed.data_ptr(), relaxation

    result = packed
    for iteration in range(iterations):
        call("torchdr_graph", spec, UPDATE_AND_PACK if iteration else PACK)
        del result  # So that the next FFT gets the same memory, which is still in the cache.
        result = torch.fft.fftn(packed, size).contiguous()
        spec.input = result.data_ptr()
        call("torchdr_graph", spec, SOLVE)
        del result
        result = torch.fft.ifftn(packed, size, norm="forward").contiguous()
        spec.input = result.data_ptr()
    return result.imag


def _broadcasting(images: Tensor) -> object:
    rows, parts = images.flatten(2, -2), 1 + images.is_complex()
    strides = (parts * rows.stride(dim) * (rows.shape[dim] > 1) for dim in range(3))
    return Constant(rows.data_ptr(), *strides, False)
