"""Finding an operator's norm, and knowing when the last result still holds."""

import math
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdr.core.batch import (
    dot,
    flat,
    in_units_of_peak,
    norm,
    per_sample,
    precise,
    ratio,
    total,
    widest,
)
from torchdr.core.checks import is_plain, readable
from torchdr.operators.backward import Map

Result = TypeVar("Result")

_POWER_STEPS = 100
# Estimates approach the norm from below, so they are raised by this factor.
_MARGIN = 1.05
# The chance, over random starts, that Lanczos's estimate falls short by more than the margin.
_RISK = 1e-3
# How many shapes of input each operator's norm is remembered for.
_MOST_SHAPES = 4
_KNOWN: WeakKeyDictionary[object, dict[object, tuple[Tensor, Any]]] = WeakKeyDictionary()


def estimated_norm(apply: Map, gram: Map, like: Tensor, owner: object) -> Tensor:
    """Power iteration, which approaches the norm from below, plus a margin of 5%."""

    def most_amplified() -> Tensor:
        x = chirp(like)
        unit = _unit(x, apply(x))
        for _ in range(_POWER_STEPS):
            x = gram(x * unit) * unit
            x = ratio(x, per_sample(norm(x), x))
        return x

    return _MARGIN * _length(apply(remembered(apply, like, owner, most_amplified))).amax()


def nonnegative_norm_bound(gram: Map, ones: Tensor, steps: int) -> Tensor:
    """(B,) bounds for a matrix with no negative entry, by the Collatz-Wielandt formula.

    They hold after any number of steps, and tighten with each.
    """
    image, least = ones, torch.finfo(ones.dtype).tiny ** (1 / 3)
    for _ in range(steps):
        image = image.detach()
        vector = ratio(image, per_sample(flat(image).amax(1), image)).clamp_min(least)
        image = gram(vector)
    return flat(image / vector).amax(1).sqrt()


def _unit(x: Tensor, image: Tensor) -> Tensor:
    """About 1/‖L‖. It keeps the squares of a very large or small operator within range."""
    gain = ratio(_length(x), _length(image))
    return per_sample(gain.where(gain > 0, 1), x)


def _length(x: Tensor) -> Tensor:
    scaled, peak = in_units_of_peak(x)
    return precise(norm(scaled)) * precise(peak)


@torch.no_grad()
def lanczos_norm(operator: Any, like: Tensor) -> Tensor:
    """(B,) estimates with the same margin, in about a fifth of the steps and with no gradient.

    After k steps in n dimensions, the chance that ‖L‖² is still a share ε above its estimate is at
    most 1.648·√n·exp(−√ε·(2k − 1)) (Kuczyński and Woźniakowski, 1992).
    """
    if not is_plain(like):
        bound: Tensor = operator.norm_bound_for(like)
        return bound
    size, share = like[0].numel() * (1 + like.is_complex()), 1 - _MARGIN**-2
    count = math.ceil((math.log(1.648 * math.sqrt(size) / _RISK) / math.sqrt(share) + 1) / 2)
    prepared = operator.prepare(like)

    def estimate() -> Tensor:
        x, before, lengths, diagonal = start, torch.zeros_like(start), [], []
        for _ in range(min(count, size)):
            lengths.append(norm(x))
            length = per_sample(lengths[-1], x)
            x = x / length.clamp_min(torch.finfo(length.dtype).tiny)
            image = prepared.gram(x * unit) * unit
            diagonal.append(dot(x, image))
            x, before = image - per_sample(diagonal[-1], x) * x - length * before, x
        matrix = torch.stack(diagonal, 1).diag_embed() + torch.stack(lengths, 1)[:, 1:].diag_embed(
            -1
        )
        matrix = precise(matrix)
        largest = torch.linalg.eigvalsh(matrix.nan_to_num(0, 0, 0))[:, -1] + 0 * total(matrix)
        return _MARGIN * largest.clamp_min(0).sqrt() / precise(unit).flatten()

    start = chirp(like)
    response = prepared(start)
    unit = _unit(start, response)
    return recalled(response, operator, ("lanczos", *_kind(like)), estimate)


@torch.no_grad()
def remembered(apply: Map, like: Tensor, owner: object, compute: Callable[[], Result]) -> Result:
    """`compute()`, or its last result for `owner` while the operator answers a probe alike."""
    return recalled(apply(chirp(like)), owner, ("bound", *_kind(like)), compute)


def recalled(
    evidence: Tensor,
    owner: object,
    key: object,
    compute: Callable[[], Result],
    is_same: Callable[[Tensor, Tensor], bool] | None = None,
) -> Result:
    """`compute()`, or its last result for this owner and key while the evidence stays the same."""
    if not readable(evidence) or torch.func.debug_unwrap(evidence) is not evidence:
        return compute()
    known = _KNOWN.setdefault(owner, {})
    last = known.pop(key := (key, evidence.device, torch.is_inference_mode_enabled()), None)
    if not (last and (is_same or _is_close)(last[0], evidence)):
        last = evidence.clone(), compute()
    known[key] = last
    if len(known) > _MOST_SHAPES:
        known.pop(next(iter(known)), None)
    result: Result = last[1]
    return result


def _kind(like: Tensor) -> tuple[object, ...]:
    return like.shape, like.dtype, like.device


def chirp(like: Tensor) -> Tensor:
    """It has energy at all frequencies, and leaves the random generators alone."""
    device = like.device if widest(like.device) == torch.float64 else "cpu"
    index = torch.arange(1, like[0].numel() + 1, dtype=torch.float64, device=device)
    phase = index.square() * math.sqrt(2)
    waves = (1j * phase).exp() if like.is_complex() else phase.sin()
    return waves.to(like).view(like.shape[1:]).expand_as(like).contiguous()


def _is_close(old: Tensor, new: Tensor) -> bool:
    """A GPU may sum in another order each time."""
    rounding = 16 * torch.finfo(old.dtype).eps * old.abs().max()
    return old.shape == new.shape and bool((old - new).abs().max() <= rounding)
