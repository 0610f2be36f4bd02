"""Projections that both norms and indicators need."""

import math

import torch
from torch import Tensor

from torchdr.core.batch import choose, clip, flat, precise, ratio, squared, total, widest
from torchdr.core.precision import product

_MOST_NEWTON_STEPS = 60
# Michelot's method takes a pass for each element of a group. Beyond so many, sorting is quicker.
_MOST_LABELS_WITHOUT_SORTING = 12


def onto_discs(x: Tensor, radius: Tensor) -> Tensor:
    """Limit the modulus of each element."""
    return _shortened(x, squared(x), radius) if x.is_complex() else clip(x, -radius, radius)


def onto_l2_balls(x: Tensor, radius: Tensor, dim: tuple[int, ...]) -> Tensor:
    """Shorten each group along `dim` to at most `radius`."""
    return _shortened(x, squared(x).sum(dim, keepdim=True), radius)


def _shortened(x: Tensor, squares: Tensor, radius: Tensor) -> Tensor:
    # The floor comes before the root, whose gradient at zero is infinite.
    floor = radius.square().clamp_min(tiny := torch.finfo(squares.dtype).tiny)
    if squares.requires_grad or floor.requires_grad:
        longest = torch.where(squares <= floor, floor, squares)
        return x * (radius * longest.masked_fill(longest <= tiny, 1).rsqrt())
    return x * (radius / squares.clamp_min_(floor).sqrt_())


def onto_l2_ball(x: Tensor, radius: Tensor) -> Tensor:
    return onto_l2_balls(flat(x), radius.reshape(-1, 1), (1,)).view_as(x)


def onto_l2_ball_in_metric(x: Tensor, radius: Tensor, steps: Tensor) -> Tensor:
    """Minimises Σ(p − x)²/steps. Then p = x/(1 + t·steps), and 1/‖p‖ is concave in t."""
    rows, radius, steps = flat(x), radius.reshape(-1, 1), flat(steps)

    def newton_step(t: Tensor) -> tuple[Tensor, Tensor]:
        damping = 1 + t * steps
        squares = (rows / damping).square()
        energy = squares.sum(1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
        excess = ratio(energy.sqrt() - radius, radius)
        rate = (squares / energy * steps / damping).sum(1, keepdim=True)
        return (t + ratio(excess, rate)).clamp_min(0), excess

    t = torch.zeros_like(rows[:, :1])
    with torch.no_grad():
        for _ in range(_MOST_NEWTON_STEPS):
            t, excess = newton_step(t)
            if not (excess > torch.finfo(x.dtype).eps ** 0.5).any():
                break
    # From the root, one more step has the root's derivative.
    p = rows / (1 + newton_step(t)[0] * steps)
    return (p * (radius > 0)).view_as(x)


def onto_simplices(x: Tensor, amount: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Each group along `dims` onto its own simplex. `amount` has one number for each sample."""
    size = math.prod(x.shape[d] for d in dims)
    if size > _MOST_LABELS_WITHOUT_SORTING:
        last = tuple(range(-len(dims), 0))
        groups = x.movedim(dims, last)
        amounts = amount.reshape(-1, 1).expand(len(x), x[0].numel() // size)
        return (
            onto_simplex(groups.reshape(-1, size), amounts).view(groups.shape).movedim(last, dims)
        )
    # Michelot's method: the level rises, and each pass that is not the last drops an element.
    # With the groups first, every pass runs along contiguous memory.
    first = tuple(range(len(dims)))
    groups = x.movedim(dims, first)
    heights, amount = groups.contiguous().flatten(0, len(dims) - 1), amount.movedim(dims, first)
    heights, amount = heights - heights.detach().amax(0), amount.flatten(0, len(dims) - 1)[0]
    level = (heights.sum(0) - amount) / size
    for _ in range(size - 1):
        is_above = (heights.detach() - level.detach()).sign_().add_(1).clamp_max_(1)
        level = ((heights * is_above).sum(0) - amount) / is_above.sum(0)
    return (heights - level).clamp_min(0).view(groups.shape).movedim(first, dims).contiguous()


def onto_simplex(x: Tensor, amount: Tensor, steps: Tensor | None = None) -> Tensor:
    """Minimises Σ(p − x)²/steps. Then p = max(x − level·steps, 0)."""
    widths = torch.ones_like(flat(x)) if steps is None else flat(steps)
    heights = flat(x) / widths
    ordered, order = heights.sort(dim=1, descending=True)
    ordered_widths = widths.expand_as(heights).gather(1, order)
    covered = ordered_widths.cumsum(1)
    # Far from the set, a level has too few digits. Each pass finds what the last one missed.
    for _ in range(3):
        excess = (ordered * ordered_widths).cumsum(1) - amount.reshape(-1, 1)
        level = (excess / covered).amax(1, keepdim=True)
        heights, ordered = heights - level, ordered - level
    return (heights.clamp_min(0) * widths).view_as(x)


def onto_l1_ball(x: Tensor, radius: Tensor, steps: Tensor | None = None) -> Tensor:
    sizes = x.abs()
    return choose(total(sizes) <= radius.flatten(), x, x.sgn() * onto_simplex(sizes, radius, steps))


def onto_spectral_ball(x: Tensor, radius: Tensor) -> Tensor:
    """Cap the singular values of the matrices in the last two dimensions."""
    rows, columns = x.shape[-2:]
    is_single = x.real.dtype == torch.float32 and widest(x.device) == torch.float64
    if is_single and not x.requires_grad and max(rows, columns) >= 2 * min(rows, columns):
        # In double precision, the small matrix x*x has all the digits of the singular values.
        tall = x if rows >= columns else x.mH
        wide = tall.to(torch.promote_types(x.dtype, torch.float64))
        squares, basis = torch.linalg.eigh(product(wide.mH, wide))
        floor = precise(radius).square().clamp_min(torch.finfo(squares.dtype).tiny)
        factors = radius * squares.unsqueeze(-2).maximum(floor).rsqrt()
        result = product(wide, product(basis * factors, basis.mH)).to(x.dtype)
        return result if rows >= columns else result.mH.resolve_conj()
    left, values, right = torch.linalg.svd(x.detach(), full_matrices=False)
    values = values.unsqueeze(-2)
    capped = values.clamp_max(radius)
    result = product(left * capped, right)
    if not x.requires_grad:
        return result
    # The SVD has no derivative where values repeat, as at low rank, but the projection has:
    # divided differences of the cap, on the symmetric, skew and outside parts of a change.
    change, capped, slope = x - x.detach(), capped.detach(), (values < radius).to(values.dtype)

    def divided(rise: Tensor, run: Tensor) -> Tensor:
        return torch.where(run == 0, slope, ratio(rise, run))

    inner, gain = product(left.mH, change, right.mH), divided(capped, values)
    symmetric = divided(capped - capped.mT, values - values.mT) * (inner + inner.mH) / 2
    skew = divided(capped + capped.mT, values + values.mT) * (inner - inner.mH) / 2
    outside = product(product(change, right.mH) * gain, right) + product(
        left * gain, left.mH, change
    )
    return result + product(left, symmetric + skew - inner * (gain + gain.mT), right) + outside
