"""Arithmetic on batches, whose samples lie along dimension 0 and never mix."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchdr.core.checks import (
    check_broadcasts,
    check_complex,
    check_unambiguous,
    is_plain,
    on_host,
)

Scalar = float | Tensor
"""One number for the batch, or a (B,) tensor with one for each sample."""

LEAST_POSITIVE = 1e-15
"""What stands in for a constant that must be positive, and is not."""

_WITHOUT_FLOAT64 = {"mps"}


def per_sample(value: Scalar, x: Tensor, name: str = "weight") -> Tensor:
    """`value`, ready to multiply `x`. A vector holds one number for each sample."""
    if not isinstance(value, Tensor):
        return x.real.new_full((), value)
    if value.ndim == 1:
        if value.shape[0] not in (1, x.shape[0]):
            raise ValueError(
                f"{name} has {value.shape[0]} values for a batch of {x.shape[0]}; a vector is "
                "read as one value for each sample, so give elementwise values a batch dimension"
            )
        value = value.view(-1, *[1] * (x.ndim - 1))
    return aligned(value, x, name)


def at_least(lowest: float, value: Tensor, x: Tensor, name: str = "weight") -> Tensor:
    """`per_sample`, for a constant that training may take below its range after it was checked."""
    value = per_sample(value, x, name)
    return value.masked_fill(value < lowest, lowest)  # A clamp may pass no gradient at a tie.


def aligned(value: Tensor, x: Tensor, name: str) -> Tensor:
    """`value` on the device and in the precision of `x`, to which it must broadcast."""
    if value.ndim and value.shape != x.shape:
        check_broadcasts(name, value.shape, x.shape)
        check_unambiguous(name, value.shape, x.shape)
    if value.dtype == x.dtype and value.device == x.device:
        return value
    if value.is_complex():
        check_complex(name, x)
    return in_precision_of(x, value)


def in_precision_of(x: Tensor, value: Tensor) -> Tensor:
    """`value` on the device of `x`, with as many digits. It stays real, or complex."""
    if value.dtype == x.dtype and value.device == x.device:
        return value
    real = x.real.dtype
    dtype = torch.promote_types(real, torch.cfloat) if value.is_complex() else real
    return _moved(value, x.device, dtype)


def _moved(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A number goes to a device as a kernel's argument, since a CUDA graph cannot hold a copy."""
    if device.type != "cpu" and (number := _as_number(value)) is not None:
        return torch.full((), number, dtype=dtype, device=device)
    return value.to(device, dtype)


def blank(x: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """Zeros on the device of `x` that take no memory, to stand for a shape."""
    return x.new_zeros((), dtype=dtype).expand(tuple(shape))


def to_pairs(x: Tensor) -> Tensor:
    """Complex numbers as pairs of real ones, in a last dimension of 2."""
    return torch.view_as_real(x.to(torch.promote_types(x.dtype, torch.cfloat)).resolve_conj())


def from_pairs(x: Tensor) -> Tensor:
    is_aligned = torch.compiler.is_compiling() or x.storage_offset() % 2 == 0
    return torch.view_as_complex(x.contiguous() if is_aligned else x.clone())


def to_channels(x: Tensor) -> Tensor:
    """Complex images with twice the channels: the real parts, then the imaginary ones."""
    return torch.cat([x.real, x.imag], 1)


def from_channels(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, 1))


def without_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Entering autocast costs as much as a small product, so it is left alone if it is off."""
    is_on = not x.is_meta and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if is_on else nullcontext()


def widest(device: torch.device) -> torch.dtype:
    """float64, unless the device has none."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def precise(x: Tensor, device: torch.device | None = None) -> Tensor:
    """A real `x` in the widest dtype of `device`, which is its own by default."""
    return _moved(x, device or x.device, widest(device or x.device))


def in_space_of(x: Tensor, value: Tensor) -> Tensor:
    """The nearest tensor to `value` that is real if `x` is, and complex if `x` is."""
    if value.is_complex() == x.is_complex():
        return value
    return value.real if value.is_complex() else value.to(x.dtype)


def squared(x: Tensor) -> Tensor:
    """|x|², with a gradient at 0."""
    return x.real.square() + x.imag.square() if x.is_complex() else x * x


def flat(x: Tensor) -> Tensor:
    return x.flatten(1) if x.ndim > 1 else x.reshape(-1, 1)


def total(x: Tensor) -> Tensor:
    return flat(x).sum(1)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product, for which the complex numbers are a plane."""
    return total((x.conj() * y).real)


def norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(flat(x), dim=1)


def in_units_of_peak(x: Tensor) -> tuple[Tensor, Tensor]:
    """x over each sample's largest modulus, so that its squares stay in range, and those (B,)."""
    peak = flat(x.detach()).abs().amax(1).clamp_min(torch.finfo(x.dtype).tiny)
    return x / per_sample(peak, x), peak


def group_norms(x: Tensor, dim: tuple[int, ...]) -> Tensor:
    """The 2-norms along `dim`. On a CPU, `vector_norm` is slow along any but the last."""
    squares = squared(x).sum(dim, keepdim=True)
    if not squares.requires_grad and is_plain(squares):
        return squares.sqrt_()
    zero = squares == 0  # The root has no gradient there.
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or 0 where the denominator is 0, with finite gradients."""
    zero = denominator == 0
    return (numerator / denominator.masked_fill(zero, 1)).masked_fill(zero, 0)


def clip(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """At a tie the gradient goes to the bound. That of torch's own clamp depends on its version."""
    low, high = _as_number(lower), _as_number(upper)
    if x.is_cpu and low is not None and high is not None and low <= high:
        return torch.nn.functional.hardtanh(x, low, high)  # One pass, forward and backward.
    if torch.is_grad_enabled() and (x.requires_grad or lower.requires_grad or upper.requires_grad):
        return torch.where(x <= lower, lower, torch.where(x >= upper, upper, x))
    # On the CPU, one clamp with two broadcast bounds is not vectorised.
    return x.clamp_min(lower).clamp_max_(upper)


def _as_number(value: Tensor) -> Any:
    """A Python number, if it can become one with no wait for a device and no derivative lost."""
    values = None if value.ndim or value.requires_grad else on_host(value)
    return None if values is None else values.item()


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """The samples of `chosen` where the (B,) mask is true, and those of `other` elsewhere."""
    return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def at_least_single(x: Tensor) -> Tensor:
    """Half precision has no FFT and too few digits to iterate in."""
    return x.float() if x.dtype in (torch.float16, torch.bfloat16) else x


def shared_if_one(values: Tensor) -> Tensor:
    """Without its first dimension if that is 1. ONNX's `squeeze` takes no other size."""
    return values[0] if values.ndim and len(values) == 1 else values


def median_of(values: Tensor, counts: Tensor) -> Tensor:
    """Of the values that count, or NaN. By sorting, since `median` is not deterministic on CUDA."""
    middle = (counts.sum(1, keepdim=True) - 1).div_(2, rounding_mode="trunc")
    return values.masked_fill(~counts, torch.nan).sort().values.gather(1, middle)[:, 0]
