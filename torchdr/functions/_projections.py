"""Projections that both norms and indicators need."""

import torch
from torch import Tensor

from torchdr._batch import flat


def onto_l2_balls(x: Tensor, radius: Tensor, dim: tuple[int, ...]) -> Tensor:
    """Shorten each group along `dim` to at most `radius`."""
    # The floor comes before the root, whose gradient at zero is infinite.
    floor = radius.square().clamp_min(torch.finfo(x.dtype).tiny)
    return x * (radius / (x * x).sum(dim, keepdim=True).clamp_min(floor).sqrt())


def onto_l2_ball(x: Tensor, radius: Tensor) -> Tensor:
    return onto_l2_balls(flat(x), radius.reshape(-1, 1), (1,)).view_as(x)


def onto_simplex(x: Tensor, total: Tensor) -> Tensor:
    return (flat(x) - _water_level(flat(x), total)).clamp_min(0).view_as(x)


def onto_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    rows = flat(x)
    level = _water_level(rows.abs(), radius).clamp_min(0)
    return (rows - rows.clamp(-level, level)).view_as(x)


def _water_level(rows: Tensor, total: Tensor) -> Tensor:
    """The t with Σ max(row − t, 0) = total, for each row."""
    excess = rows.sort(dim=1, descending=True).values.cumsum(1) - total.reshape(-1, 1)
    return (excess / torch.arange(1, rows.shape[1] + 1, device=rows.device)).amax(1, keepdim=True)
