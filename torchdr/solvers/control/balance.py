"""Balancing τ against each σᵢ.

The methods' error bounds grow with ‖Δx‖²/τ + Σ‖Δvᵢ‖²/σᵢ, where Δ is the way still to go. For a
fixed τΣσᵢ‖Lᵢ‖², that is least at σᵢ ∝ ‖Δvᵢ‖ / (‖Lᵢ‖·‖Δx‖). The first steps guess these lengths
from the problem's data. Later ones measure them since the steps last changed, as PDLP
does for its primal weight. Both scale with the problem, so its units do not matter.
"""

import math

import torch
from torch import Tensor

from torchdr.core.batch import norm, per_sample, precise, ratio, widest
from torchdr.core.component import is_builtin
from torchdr.functions import Function, Indicator, MonotoneOperator, Zero
from torchdr.functions.norms import Norm
from torchdr.problem import Problem
from torchdr.solvers.types import Iterate

# The first σ is this many times its guess, since one that is too large is mended sooner.
_FIRST_FACTOR = 6.0
# A start that is more than this many times as long as the data says nothing of the solution.
_FAR = 10.0
# An idle term's σ‖L‖² is at most this share of the others'. Without it, some problems stall.
_IDLE_SHARE = 0.3
# A σ moves by this power of the factor that is wanted. With 1, badly scaled problems can fail.
_SMOOTHING = 0.5
# The most that the wanted factor counts for, either way.
_LARGEST_CHANGE = 100.0
# The probe of a function's slope repeats after so many elements: a prime, to match no row length.
_PROBE_PERIOD = 1021


def first_sigma(
    problem: Problem, point: Iterate, norms: Tensor, product: float, is_final: bool = False
) -> Tensor:
    """If the ratios of the σᵢ are final, they must suit the solution and not a far start."""
    if not point.v:
        return norms
    from_data, from_sets = _lengths(problem, point, norms)
    start = precise(norm(point.x))
    start = start.minimum(_or(_FAR * from_data, math.inf)) if is_final else start
    length = _or(start.maximum(from_data), _or(from_sets, math.sqrt(point.x[0].numel())))
    forces = _forces(problem, point, norms, length)
    # A constraint has no slope, so it takes the largest of the others, or 1 if they have none.
    force = _or(forces[:, : len(point.v)], _or(forces.amax(1), length)[:, None])
    return _FIRST_FACTOR * math.sqrt(product) * force / (norms.square() * length.unsqueeze(-1))


def natural_sizes(problem: Problem, point: Iterate, norms: Tensor, far: Tensor) -> Tensor:
    """(B, 2): the largest slope and length that the data give near this point, or else ∞."""
    from_data = _lengths(problem, point, norms)[0]
    if problem.linear is not None:  # Where the slopes, as they are far out, would balance z.
        forces = _forces(problem, point, norms, precise(far))
        from_data = _or(from_data, far * ratio(forces[:, -1], forces[:, :-1].amax(1)))
    length = from_data.maximum(precise(norm(point.x)))
    sizes = torch.stack([_forces(problem, point, norms, length).amax(1), length], 1)
    return _or(sizes * (from_data > 0)[:, None], math.inf).to(far)


def distances(position: tuple[Tensor, ...], anchor: tuple[Tensor, ...]) -> Tensor:
    """How far x and each vᵢ have moved, and at least their rounding error: (B, 1 + terms)."""
    moves = torch.stack([norm(a - b) for a, b in zip(position, anchor, strict=True)], -1)
    sizes = torch.stack([norm(a) for a in position], -1)
    return precise(moves.maximum(10 * torch.finfo(moves.dtype).eps * sizes))


def next_sigma(sigma: Tensor, moves: Tensor, norms: Tensor, product: float) -> Tensor:
    of_x, of_duals = moves.tensor_split([1], 1)
    wanted = ratio(of_duals, norms * of_x) * math.sqrt(product)
    # A term whose dual did not change, like a slack constraint, must leave room for the others.
    squares = norms.square()
    room = (wanted * squares).sum(1, keepdim=True) * _IDLE_SHARE / squares
    wanted = torch.where(wanted > 0, wanted, sigma.minimum(room))
    # If x did not change, raise σ, since only the dual variables can move it.
    change = _or(wanted / sigma, 1.0).masked_fill((of_x == 0) & (of_duals > 0), 10)
    change = change.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return sigma * change**_SMOOTHING


def _lengths(problem: Problem, point: Iterate, norms: Tensor) -> tuple[Tensor, Tensor]:
    """Guesses at the solution's ‖x‖, from the data and from the sizes of the sets, or 0."""
    x, *duals = map(torch.zeros_like, (point.x, *point.v))
    lengths, parts = [], [(problem.f, x, x.new_ones(()))]
    for term, v, gain in zip(problem.terms, duals, norms.unbind(-1), strict=True):
        lengths += [] if term.offset is None else [norm(term.offset.to(v).expand_as(v)) / gain]
        parts += [(h, v, gain) for h in (term.g, term.infconv) if h is not None]
    lengths += [h.typical_norm(like) / gain for h, like, gain in parts]
    extents = [h.extent(like) / gain for h, like, gain in parts if isinstance(h, Indicator)]
    return precise(torch.stack(lengths)).amax(0), precise(torch.stack(lengths + extents)).amax(0)


def _forces(problem: Problem, point: Iterate, norms: Tensor, length: Tensor) -> Tensor:
    """The slope of each term at this distance from the origin, and then those of f and z."""
    x, terms = point.x, zip(problem.terms, point.v, norms.unbind(-1), strict=True)
    forces = [gain * _slope(term.g, v, gain * length) for term, v, gain in terms]
    forces.append(_slope(problem.f, x, length))
    if problem.linear is not None:
        forces.append(precise(norm(problem.linear.to(x).expand_as(x))))
    return torch.stack(forces, 1)


def _slope(h: MonotoneOperator, like: Tensor, length: Tensor) -> Tensor:
    """How steep a function is at this distance from the origin; 0 if that cannot be said."""
    if not isinstance(h, Function) or isinstance(h, Indicator | Zero):
        return torch.zeros_like(length)
    size = like[0].numel()
    index = torch.arange(min(size, _PROBE_PERIOD), device=like.device, dtype=widest(like.device))
    chirp = (1 + (index.square() * math.sqrt(2)).sin() / 2).to(like.dtype)
    u = chirp.repeat(-(-size // len(chirp)))[:size].view(1, *like.shape[1:])
    u = u * per_sample(length / norm(u), like)
    if isinstance(h, Norm) and is_builtin(h):
        return precise(h(u)) / length
    try:
        rises = torch.stack([h(2 * u) - h(u), h(-2 * u) - h(-u)])
    except NotImplementedError:
        return torch.zeros_like(length)
    return rises.abs().nan_to_num(0, 0, 0).amax(0) / length


def _or(value: Tensor, fallback: Tensor | float) -> Tensor:
    return torch.where((value > 0) & (value < math.inf), value, fallback)
