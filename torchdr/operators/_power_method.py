"""Estimating an operator's norm, and knowing when the last estimate still holds."""

import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdr.core.batch import norm, per_sample, precise, ratio
from torchdr.core.checks import readable

_STEPS = 100
_MARGIN = 1.05
_MOST_SHAPES = 4


class _Estimate(NamedTuple):
    response: Tensor
    """The operator's answer to the chirp. While that is the same, so is the operator."""
    peak: Tensor
    """The input that it amplifies most."""
    bound: Tensor


_KNOWN: WeakKeyDictionary[object, dict[object, _Estimate]] = WeakKeyDictionary()


def estimated_norm(
    apply: Callable[[Tensor], Tensor], gram: Callable[[Tensor], Tensor], like: Tensor, owner: object
) -> Tensor:
    """Power iteration, which approaches the norm from below, plus a margin of 5%.

    The estimate is remembered while `owner` lives, and then costs one call of `apply`.
    """
    x = _chirp(like)
    response, key = (
        apply(x),
        (like.shape, like.dtype, like.device, torch.is_inference_mode_enabled()),
    )
    may_remember = readable(response) and torch.func.debug_unwrap(response) is response
    known = _KNOWN.setdefault(owner, {}) if may_remember else {}
    if (last := known.pop(key, None)) and _is_close(last.response, response):
        known[key], x = last, last.peak
        if not response.requires_grad:
            return last.bound
    else:
        with torch.no_grad():
            for _ in range(_STEPS):
                x = gram(x)
                x = ratio(x, per_sample(norm(x), x))
    bound = _MARGIN * precise(norm(apply(x))).amax()
    known[key] = _Estimate(response.detach().clone(), x, bound.detach())
    if len(known) > _MOST_SHAPES:
        known.pop(next(iter(known)), None)
    return bound


def _chirp(like: Tensor) -> Tensor:
    """It has energy at all frequencies, and leaves the random generators alone."""
    index = torch.arange(1, like[0].numel() + 1, dtype=torch.float64, device="cpu")
    phase = index.square() * math.sqrt(2)
    chirp = (1j * phase).exp() if like.is_complex() else phase.sin()
    return chirp.to(like).view(like.shape[1:]).expand_as(like).contiguous()


def _is_close(old: Tensor, new: Tensor) -> bool:
    """A GPU may sum in another order each time."""
    rounding = 16 * torch.finfo(old.dtype).eps * old.abs().max()
    return old.shape == new.shape and bool((old - new).abs().max() <= rounding)
