"""Integrals along rays on the engine."""

from torch import Tensor

from torchdr.backends.native import binding
from torchdr.operators.scanners.rays import Rays

# The engine returns after about so many steps along rays, so that Ctrl-C is heard.
_STEPS_IN_A_CALL = 2**30


def along_rays(x: Tensor, rays: Rays, transposed: bool) -> Tensor:
    table, count = rays.table.contiguous(), rays.table.shape[-1]
    out = x.new_zeros(*x.shape[:2], *(rays.sides if transposed else [count]))
    images, sums = (out, x) if transposed else (x, out)
    images, sums = images.view(len(table), -1, *rays.sides), sums.view(len(table), -1, count)
    most = max(_STEPS_IN_A_CALL // (count * max(rays.sides)), 1)
    for own, own_images, own_sums in zip(table, images, sums, strict=True):
        for some, their_sums in zip(own_images.split(most), own_sums.split(most), strict=True):
            arrays = own.data_ptr(), some.data_ptr(), their_sums.data_ptr()
            spec = binding.RaySpec(*arrays, *some.shape, count, x.element_size() == 8)
            binding.call("torchdr_rays", spec, transposed)
    return out
