"""Step sizes: the condition that they obey, and their shape in a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr.operators import LinearOperator
from torchdr.problem import Problem
from torchdr.solvers.types import Coefficients, Iterate, Schedule, Steps


def summable_tolerance(iteration: int) -> float:
    return 0.1 / (iteration + 1) ** 2


def check_relaxation(relaxation: Schedule) -> Schedule:
    if callable(relaxation):
        return relaxation
    values = torch.as_tensor(relaxation, dtype=torch.float64).flatten().tolist()
    if not values or not all(0 < value < 2 for value in values):
        raise ValueError(f"relaxation must lie strictly between 0 and 2, not {relaxation}")
    return values[0] if len(values) == 1 else values


def relaxation_at(relaxation: Schedule, iteration: int) -> float:
    if callable(relaxation):
        value = float(relaxation(iteration))
        if not 0 < value < 2:
            raise ValueError(
                f"relaxation must lie strictly between 0 and 2, but is {value} at step {iteration}"
            )
        return value
    if isinstance(relaxation, Sequence):
        return relaxation[min(iteration, len(relaxation) - 1)]
    return relaxation


def usable_norms(
    problem: Problem, x: Tensor, known: dict[LinearOperator, Tensor] | None = None
) -> Tensor:
    """The operators' norms, with 1 standing in as the bound of an operator that is zero."""
    norms = problem.norm_bounds(x, known)
    return torch.where(norms == 0, 1, norms)


def load(sigma: Tensor, norms: Tensor) -> Tensor:
    """Σσᵢ‖Lᵢ‖²."""
    return (sigma * norms.square()).sum(-1)


def coefficients(steps: Steps, norms: Tensor, point: Iterate, tolerance: float) -> Coefficients:
    x = point.x

    def shaped(values: Tensor, like: Tensor) -> Tensor:
        values = values.to(x.dtype).expand(x.shape[0]).clone(memory_format=torch.contiguous_format)
        return values.view(-1, *[1] * (like.ndim - 1))

    product = steps.tau * load(steps.sigma, norms)
    return Coefficients(
        tau=shaped(steps.tau, x),
        sigma=tuple(shaped(steps.sigma[..., i], v) for i, v in enumerate(point.v)),
        gamma=tuple(shaped(product / steps.sigma[..., i], v) for i, v in enumerate(point.v)),
        relaxation=steps.relaxation.to(x.dtype),
        tolerance=x.new_full((), tolerance),
    )
