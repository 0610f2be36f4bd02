"""Step sizes: the condition that they obey, and their shape in a step."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.batch import precise
from torchdr.core.checks import needs_checking
from torchdr.operators import LinearOperator
from torchdr.problem import Problem
from torchdr.solvers.types import Coefficients, Iterate, Options, Schedule, Steps


class StepPlan(NamedTuple):
    """The steps that were given, as τ (B,) and σ (B, terms), and how to complete them."""

    tau: Tensor | None
    sigma: Tensor | None
    product: float
    """The τΣσᵢ‖Lᵢ‖² of steps that are chosen."""
    spare_product: float = 0.0
    """What they add to it while progress is slow and steady."""

    @property
    def is_automatic(self) -> bool:
        return self.tau is None and self.sigma is None

    def completed(
        self, sigma: Tensor, norms: Tensor, is_slow: Tensor | float = 0
    ) -> tuple[Tensor, Tensor]:
        """τ and σ, with τ or the common factor of these σ chosen to give the product."""
        if self.tau is not None and self.sigma is not None:
            return self.tau, sigma
        total, product = load(sigma, norms), self.product + self.spare_product * is_slow
        if self.tau is None:
            return torch.where(total > 0, product / total, 1), sigma
        return self.tau, sigma * (product / (self.tau * total)).unsqueeze(-1)

    def check(self, method: object, bound: float, norms: Tensor) -> None:
        if self.tau is None or self.sigma is None or not needs_checking(norms):
            return
        if not (product := float((self.tau * load(self.sigma, norms)).detach().max())) < bound:
            raise ValueError(
                f"{type(method).__name__} needs τ·Σσᵢ‖Lᵢ‖² < {bound:g}, but these steps give "
                f"{product:.6g}; make them smaller, or leave them out to have them chosen"
            )


class Layers(NamedTuple):
    """Steps that are known in advance. They and the norms have a row for each layer."""

    steps: Steps
    norms: Tensor
    first: int = 0
    """How many layers came before."""

    def part(self, start: int, stop: int) -> "Layers":
        tau, sigma, relaxation = (each[start:stop] for each in self.steps)
        return Layers(Steps(tau, sigma, relaxation), self.norms[start:stop], self.first + start)

    def row(self, k: int) -> Steps:
        return Steps(self.steps.tau[k], self.steps.sigma[k], self.steps.relaxation[k])

    def coefficients(self, k: int, point: Iterate) -> Coefficients:
        return coefficients(self.row(k), self.norms[k], point, summable_tolerance(self.first + k))


def is_scheduled(options: Options, problem: Problem) -> bool:
    """Whether the relaxation, or the tolerance of a resolvent, changes from step to step."""
    is_inexact = any(getattr(part, "iterative", False) for part in problem.modules())
    return is_inexact or not isinstance(options.relaxation, float)


def scheduled(c: Coefficients, options: Options, iteration: int) -> Coefficients:
    return c._replace(
        relaxation=c.tau.new_full((), relaxation_at(options.relaxation, iteration)),
        tolerance=c.tau.new_full((), options.inner_tol(iteration)),
    )


def summable_tolerance(iteration: int) -> float:
    return 0.1 / (iteration + 1) ** 2


def check_relaxation(relaxation: Schedule) -> Schedule:
    if callable(relaxation) or (type(relaxation) is float and 0 < relaxation < 2):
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
    problem: Problem,
    x: Tensor,
    known: dict[LinearOperator, Tensor] | None = None,
    quick: bool = False,
) -> Tensor:
    """The operators' norms, with 1 standing in as the bound of an operator that is all but zero."""
    norms = problem.norm_bounds(x, known, quick=quick)
    return norms.masked_fill(norms < torch.finfo(x.dtype).tiny ** 0.45, 1)


def load(sigma: Tensor, norms: Tensor) -> Tensor:
    """Σσᵢ‖Lᵢ‖²."""
    return (sigma * norms.square()).sum(-1)


def coefficients(steps: Steps, norms: Tensor, point: Iterate, tolerance: float) -> Coefficients:
    x, relaxation = point.x, steps.relaxation

    def shaped(values: Tensor, ndim: int) -> Tensor:
        return values.to(x.dtype).expand(x.shape[0]).contiguous().view(-1, *[1] * (ndim - 1))

    ndims = list(enumerate(v.ndim for v in point.v))
    gamma: tuple[Tensor, ...] = ()
    if any(y is not None for y in point.y):
        product = steps.tau * load(steps.sigma, norms)
        gamma = tuple(shaped(product / steps.sigma[..., i], ndim) for i, ndim in ndims)
    return Coefficients(
        tau=shaped(steps.tau, x.ndim),
        sigma=tuple(shaped(steps.sigma[..., i], ndim) for i, ndim in ndims),
        gamma=gamma,
        relaxation=shaped(relaxation, x.ndim) if relaxation.ndim else relaxation.to(x.dtype),
        tolerance=x.new_full((), tolerance),
    )


def expanded(name: str, given: Tensor | None, shape: tuple[int, ...], x: Tensor) -> Tensor | None:
    """A given step in float64, for each sample."""
    if given is None:
        return None
    if given.shape not in ((), shape[-1:], shape):
        what = f"{shape[-1]} terms" if name == "sigma" else f"a batch of {shape[0]}"
        raise ValueError(f"{name} has shape {tuple(given.shape)}, which does not fit {what}")
    return precise(given, x.device).expand(shape)
