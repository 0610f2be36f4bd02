"""Finding an operator's norm, and knowing when the last result still holds."""

import math
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdr.core.batch import norm, per_sample, precise, ratio
from torchdr.core.checks import readable
from torchdr.operators._backward import Map

Result = TypeVar("Result")

_STEPS = 100
_MARGIN = 1.05
_MOST_SHAPES = 4
_KNOWN: WeakKeyDictionary[object, dict[object, tuple[Tensor, Any]]] = WeakKeyDictionary()


def estimated_norm(apply: Map, gram: Map, like: Tensor, owner: object) -> Tensor:
    """Power iteration, which approaches the norm from below, plus a margin of 5%."""

    def most_amplified() -> Tensor:
        x = _chirp(like)
        for _ in range(_STEPS):
            x = gram(x)
            x = ratio(x, per_sample(norm(x), x))
        return x

    return _MARGIN * precise(norm(apply(remembered(apply, like, owner, most_amplified)))).amax()


@torch.no_grad()
def remembered(apply: Map, like: Tensor, owner: object, compute: Callable[[], Result]) -> Result:
    """`compute()`, or its last result for `owner` while the operator answers a probe alike."""
    response = apply(_chirp(like))
    if not readable(response) or torch.func.debug_unwrap(response) is not response:
        return compute()
    known = _KNOWN.setdefault(owner, {})
    key = (like.shape, like.dtype, like.device, torch.is_inference_mode_enabled())
    last = known.pop(key, None)
    known[key] = last = last if last and _is_close(last[0], response) else (response, compute())
    if len(known) > _MOST_SHAPES:
        known.pop(next(iter(known)), None)
    result: Result = last[1]
    return result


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
