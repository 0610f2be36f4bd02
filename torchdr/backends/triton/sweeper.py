"""Taking a description's sweeps: launch by launch, as a repeated step, or by a plan that lasts."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr.backends.description import Description
from torchdr.backends.interface import Arrays, Gradients, Sweep
from torchdr.backends.plans import Plans
from torchdr.backends.triton.launches import Launches
from torchdr.backends.triton.plan import Plan
from torchdr.backends.triton.repeater import Repeater, uses_graphs
from torchdr.backends.triton.static import may_keep, replayed, update_in_place
from torchdr.core.trees import tensors_of


class TritonSweeper:
    def __init__(
        self, description: Description, whole: Sweep, notes: list[str], plans: Plans | None
    ) -> None:
        self.launches, self.like = Launches(description), description.like
        self.whole, self.notes, self.plans = whole, notes, plans
        self.repeated: tuple[list[int], Repeater] | None = None
        self.plan: Plan | None = None
        """Inside `planned`, the one that takes all the work."""

    def set_steps(self, tau: Tensor, sigma: Sequence[Tensor], relaxation: Tensor) -> None:
        """In place, so that a plan outlives their changes."""
        values = (relaxation, tau, *(sigma[i] for i in self.launches.terms))
        for row, value in zip(self.launches.steps[:, : len(self.like)], values, strict=True):
            row.copy_(value.detach().view(-1))

    def set_layers(self, tau: Tensor, sigma: Tensor, relaxation: Tensor) -> None:
        rows = torch.cat([relaxation[:, None], tau[:, None], sigma.mT], 1)
        spare = self.launches.steps.shape[1] - len(self.like)
        self.launches.layers = torch.nn.functional.pad(rows.detach(), (0, spare)).contiguous()

    def choose_layer(self, layer: int) -> None:
        self.launches.steps = self.launches.layers[layer]

    def copy(self, target: Tensor, source: Tensor | None) -> Tensor:
        self._plan().in_place(*(target.zero_,) if source is None else (target.copy_, source))
        return target

    def planned(self, work: Callable[..., Any], *arguments: Any) -> Any:
        def record(plan: Plan, launches: Launches, work: Callable[..., Any], *others: Any) -> Any:
            inner = copy.copy(self)
            inner.plan, inner.launches = plan, copy.copy(launches)
            return work(inner, *others)

        given: Any = (self.launches, work, *arguments)
        if self.plans is not None and may_keep(self.like):
            return replayed(self.plans, record, given, self.like, self.notes)
        return record(self._plan(), *given)

    def run(self, sweeps: Sweep, arrays: Arrays, steps: int = 1) -> None:
        if before := arrays.before:
            olds, news = (before.x, before.u, *before.v), (arrays.x, arrays.u, *arrays.v)
            for old, new in zip(olds, news, strict=True):
                if old is not None:
                    self.copy(old, new)
        is_partial = sweeps != self.whole or arrays.x is None or arrays.other_adjoints is not None
        if self.plan or is_partial or arrays.arguments:
            for _ in range(steps):
                self.launches.step(self._plan(), sweeps, arrays)
            return
        variables = (arrays.x, tuple(arrays.v), arrays.u, arrays.adjoint_sum)
        # One step is soon worked out again, so only its graphs are worth the copies.
        if self.plans is not None and may_keep(self.like) and uses_graphs(self.like.device):
            given = (self.launches, sweeps)
            update_in_place(self.plans, _step, variables, given, self.notes, steps)
            return
        addresses = [each.data_ptr() for each in tensors_of((variables, arrays.x_bar, arrays.w))]
        if self.repeated is None or self.repeated[0] != addresses:
            self.repeated = addresses, Repeater(self.like.device, self.notes)
        self.repeated[1].run(lambda plan: self.launches.step(plan, sweeps, arrays), steps)

    def reverse(self, sweeps: Sweep, tape: Arrays, back: Gradients, steps: int = 1) -> None:
        if self.plan:
            for _ in range(steps):
                self.launches.reverse(self.plan, sweeps, tape, back)
        else:
            repeater = Repeater(self.like.device, self.notes)
            repeater.run(lambda plan: self.launches.reverse(plan, sweeps, tape, back), steps)

    def norms(self, arrays: Arrays) -> Tensor:
        return self.launches.norms(self._plan(), arrays)

    def _plan(self) -> Plan:
        return self.plan or Plan(self.like.device)


def _step(plan: Plan, variables: Any, launches: Launches, sweeps: Sweep) -> None:
    x, v, u, adjoint_sum = variables
    w = torch.empty_like(x) if Sweep.GRAM in sweeps else None
    launches.step(plan, sweeps, Arrays(torch.empty_like(x), x, list(v), u, adjoint_sum, w))
