"""The steps of torchdr/imaging/graph.py on the engine, with torch's FFTs between its passes."""

import torch
from torch import Tensor

from torchdr.native.binding import PACK, SOLVE, UPDATE_AND_PACK, Constant, GraphSpec, call
from torchdr.native.memory import empty_like


def run_on_graph(
    state: Tensor,
    observed: Tensor,
    trust: Tensor,
    spectrum: Tensor,
    laplacian: Tensor,
    numbers: Tensor,
    relaxation: float,
    iterations: int,
) -> Tensor:
    """Overwrite the contiguous `state`, and return the last x. src/engine.h gives the shapes."""
    images = [each.contiguous() for each in (observed, trust, torch.view_as_real(spectrum))]
    laplacian, numbers = laplacian.contiguous(), numbers.contiguous()
    spec = GraphSpec(*observed.shape, state.dtype == torch.float64)
    spec.observed, spec.trust, spec.spectrum = map(_broadcasting, images)
    spec.laplacian, spec.numbers = laplacian.data_ptr(), numbers.data_ptr()
    packed = torch.view_as_complex(empty_like(observed[..., None].expand(*observed.shape, 2)))
    spec.state, spec.output, spec.relaxation = state.data_ptr(), packed.data_ptr(), relaxation

    result = packed
    for iteration in range(iterations):
        call("torchdr_graph", spec, UPDATE_AND_PACK if iteration else PACK)
        del result  # So that the next FFT gets the same memory, which is still in the cache.
        result = torch.fft.fft2(packed).contiguous()
        spec.input = result.data_ptr()
        call("torchdr_graph", spec, SOLVE)
        del result
        result = torch.fft.ifft2(packed, norm="forward").contiguous()
        spec.input = result.data_ptr()
    return result.imag


def _broadcasting(images: Tensor) -> object:
    strides = (images.stride(dim) * (images.shape[dim] > 1) for dim in range(3))
    return Constant(images.data_ptr(), *strides, False)
