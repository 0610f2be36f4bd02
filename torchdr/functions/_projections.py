"""Projections that both norms and indicators need."""

import torch
from torch import Tensor

from torchdr.core.batch import flat, ratio


def onto_l2_balls(x: Tensor, radius: Tensor, dim: tuple[int, ...]) -> Tensor:
    """Shorten each group along `dim` to at most `radius`."""
    # The floor comes before the root, whose gradient at zero is infinite.
    floor = radius.square().clamp_min(torch.finfo(x.dtype).tiny)
    return x * (radius / (x * x).sum(dim, keepdim=True).clamp_min_(floor).sqrt_())


def onto_l2_ball(x: Tensor, radius: Tensor) -> Tensor:
    return onto_l2_balls(flat(x), radius.reshape(-1, 1), (1,)).view_as(x)


def onto_simplex(x: Tensor, total: Tensor) -> Tensor:
    return (flat(x) - _water_level(flat(x), total)).clamp_min(0).view_as(x)


def onto_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    rows = flat(x)
    level = _water_level(rows.abs(), radius).clamp_min(0)
    return (rows - rows.clamp(-level, level)).view_as(x)


def onto_spectral_ball(x: Tensor, radius: Tensor) -> Tensor:
    """Cap the singular values of the matrices in the last two dimensions."""
    left, values, right = torch.linalg.svd(x.detach(), full_matrices=False)
    values = values.unsqueeze(-2)
    capped = values.clamp_max(radius)
    result = (left * capped) @ right
    if not x.requires_grad:
        return result
    # The SVD has no derivative where values repeat, as at low rank, but the projection has:
    # divided differences of the cap, on the symmetric, skew and outside parts of a change.
    change, capped, slope = x - x.detach(), capped.detach(), (values < radius).to(x.dtype)

    def divided(rise: Tensor, run: Tensor) -> Tensor:
        return torch.where(run == 0, slope, ratio(rise, run))

    inner, gain = left.mT @ change @ right.mT, divided(capped, values)
    symmetric = divided(capped - capped.mT, values - values.mT) * (inner + inner.mT) / 2
    skew = divided(capped + capped.mT, values + values.mT) * (inner - inner.mT) / 2
    outside = (change @ right.mT * gain) @ right + (left * gain) @ left.mT @ change
    return result + left @ (symmetric + skew - inner * (gain + gain.mT)) @ right + outside


def _water_level(rows: Tensor, total: Tensor) -> Tensor:
    """The t with Σ max(row − t, 0) = total, for each row."""
    excess = rows.sort(dim=1, descending=True).values.cumsum(1) - total.reshape(-1, 1)
    return (excess / torch.arange(1, rows.shape[1] + 1, device=rows.device)).amax(1, keepdim=True)
