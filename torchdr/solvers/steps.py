"""Step sizes: checking those that are given, and completing those that are not."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdr._checks import readable
from torchdr.problem import Problem
from torchdr.solvers import balance
from torchdr.solvers.types import Answer, Coefficients, Point, State, Steps, Stretch, map_tensors

if TYPE_CHECKING:
    from torchdr.solvers.base import Solver

Schedule = float | Sequence[float] | Callable[[int], float]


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


def usable_norms(problem: Problem, x: Tensor) -> Tensor:
    """The operators' norms, with 1 standing in as the bound of an operator that is zero."""
    norms = problem.norm_bounds(x)
    return torch.where(norms == 0, 1, norms)


def load(sigma: Tensor, norms: Tensor) -> Tensor:
    """Σσᵢ‖Lᵢ‖²."""
    return (sigma * norms.square()).sum(-1)


def coefficients(steps: Steps, norms: Tensor, point: Point, tolerance: float) -> Coefficients:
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


class StepRule:
    """The steps of one solve, in float64, as τ (B,) and σ (B, terms). Given steps never change."""

    def __init__(self, solver: "Solver", problem: Problem, x: Tensor) -> None:
        batch, terms = x.shape[0], len(problem.terms)
        bound = solver.bound_for(problem)
        self.norms = usable_norms(problem, x).expand(batch, terms)
        self.product = solver.automatic_fill * bound
        self.tau = _expanded("tau", solver.tau, (batch,), x)
        self.sigma = _expanded("sigma", solver.sigma, (batch, terms), x)
        self.relaxation = x.new_full((), relaxation_at(solver.relaxation, 0))
        self.adapts = self.sigma is None and terms > (0 if self.tau is None else 1)
        if self.tau is not None and self.sigma is not None and readable(x):
            product = float((self.tau * load(self.sigma, self.norms)).max())
            if not product < bound:
                raise ValueError(
                    f"{type(solver).__name__} needs τ·Σσᵢ‖Lᵢ‖² < {bound:g}, but these steps give "
                    f"{product:.6g}; make them smaller, or leave them out to have them chosen"
                )

    def first_state(self, problem: Problem, point: Point, earlier: State | None) -> State:
        x = point.x
        if self.sigma is not None:
            sigma = self.sigma
        elif earlier is not None:
            sigma = earlier.steps.sigma.detach().to(self.norms).expand_as(self.norms)
        else:
            sigma = balance.first_sigma(problem, point, self.norms, self.product)
        if earlier is None:
            return State(point, self._completed(sigma), 0, Stretch((x, *point.v)))
        stretch = map_tensors(lambda t: t.detach().to(x), earlier.stretch)
        return State(point, self._completed(sigma), earlier.iteration, stretch)

    def adapted(self, state: State, answer: Answer) -> State:
        """The state with rebalanced steps, at the start of a new stretch."""
        position = (answer.x, *answer.v)
        sigma = balance.next_sigma(state, position, self.norms, self.product)
        return state._replace(steps=self._completed(sigma), stretch=Stretch(position))

    def _completed(self, sigma: Tensor) -> Steps:
        tau = self.tau
        if tau is None:
            total = load(sigma, self.norms)
            tau = torch.where(total > 0, self.product / total, 1)
        elif self.sigma is None:
            sigma = sigma * (self.product / (tau * load(sigma, self.norms))).unsqueeze(-1)
        return Steps(tau, sigma, self.relaxation)


def _expanded(name: str, given: Tensor | None, shape: tuple[int, ...], x: Tensor) -> Tensor | None:
    if given is None:
        return None
    if given.shape not in ((), shape[-1:], shape):
        what = f"{shape[-1]} terms" if name == "sigma" else f"a batch of {shape[0]}"
        raise ValueError(f"{name} has shape {tuple(given.shape)}, which does not fit {what}")
    return given.to(x.device, torch.float64).expand(shape)
