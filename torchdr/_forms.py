"""Helpers for code that takes one form for eager use and another for the compiler."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_plain(x: Tensor) -> bool:
    """Whether forms with few kernels, by matrix products and `out=`, may be used on `x`.

    The compiler fuses slices better, a product may be rounded, and neither mode of autograd nor
    `torch.func` takes `out=`.
    """
    return not (
        torch.compiler.is_compiling()
        or x.requires_grad
        or _rounds_products(x.device)
        or torch.func.debug_unwrap(x) is not x
        or forward_ad.unpack_dual(x).tangent is not None
    )


def _rounds_products(device: torch.device) -> bool:
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    coarse = backend.matmul.fp32_precision not in ("ieee", "none")
    return coarse or torch.is_autocast_enabled(device.type)


def materialised(x: Tensor) -> Tensor:
    """`x`, which the compiler then writes to memory instead of working it out at each use."""
    return x.as_strided(x.shape, x.stride()) if torch.compiler.is_compiling() else x


def taken(x: Tensor, dim: int, index: Tensor) -> Tensor:
    """The slices of `x` at `index`, along a negative `dim`. Compiled, this copies nothing."""
    # The idle `| 0` hides the formula from Inductor, which takes a minute to simplify it.
    selection: Any = (..., index | 0, *[slice(None)] * (-1 - dim))
    return x[selection]
