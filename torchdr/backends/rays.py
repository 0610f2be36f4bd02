"""Giving `Radon` the backends' kernels, which also serve it outside any solver."""

import torch
from torch import Tensor

from torchdr.backends.native import rays as native
from torchdr.backends.native.engine import Engine
from torchdr.backends.triton.backend import Triton
from torchdr.backends.triton.faults import Faults, tried
from torchdr.core.checks import is_captured
from torchdr.core.kernel_slot import Fused
from torchdr.operators.scanners import rays as definitions
from torchdr.operators.scanners.rays import Geometry, Rays, trace

FAULTS: Faults = {}


def project(fused: Fused, x: Tensor, rays: Rays) -> Tensor | None:
    return _on_backend(False, fused, x, rays)


def spread(fused: Fused, y: Tensor, rays: Rays) -> Tensor | None:
    return _on_backend(True, fused, y, rays)


def _on_backend(transposed: bool, fused: Fused, x: Tensor, rays: Rays) -> Tensor | None:
    x = x.detach().resolve_neg().contiguous()
    if fused != "triton" and not x.is_cuda:
        return None if Engine.unfit_for([x]) else native.along_rays(x, rays, transposed)
    if (cause := Triton.unfit_for([x])) and fused == "triton":
        raise ValueError(f"fused='triton' cannot run: {cause}")
    key = ("rays", x.dtype, x.device)
    if cause or (is_captured(x) and key not in FAULTS) or tried(FAULTS, key, lambda: _agrees(x)):
        return None
    from torchdr.backends.triton.rays import along_rays

    return along_rays(x, rays, transposed)


def _agrees(like: Tensor) -> bool:
    from torchdr.backends.triton.rays import along_rays

    ramp = torch.arange(35, dtype=like.dtype, device=like.device)
    geometry = Geometry(ramp[:3].view(1, 3, 1), ramp[:1].view(1, 1, 1), 9, 1.0, 12.0)
    x, rays = ramp.square().sin().view(1, 1, 5, 7), trace(geometry, (5, 7), like.dtype)
    y = definitions.project(False, x, rays)
    back = definitions.spread(False, y, rays)
    pairs = (along_rays(x, rays, False), y), (along_rays(y, rays, True), back)
    return all(torch.allclose(*pair, atol=1e-3) for pair in pairs)
