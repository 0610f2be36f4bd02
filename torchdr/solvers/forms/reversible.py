"""Steps that a backend takes as a whole, forward and in reverse."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr.backends.description import function_of
from torchdr.core.component import ComponentList
from torchdr.core.trees import map_tensors, tensors_of
from torchdr.solvers.control.steps import Layers
from torchdr.solvers.forms.node import Node, Optionals, of_constants, shapes_of_constants
from torchdr.solvers.forms.passes import AfterLayer, Run, forward_pass, reverse_pass
from torchdr.solvers.forms.sweeps import SweepForm
from torchdr.solvers.forms.tensor import Form, Outcome
from torchdr.solvers.types import Answer, Iterate, Resolved, Steps


class ReversibleForm(SweepForm):
    """Only `run` gives gradients. It keeps about 2√layers iterates, and recomputes the others."""

    def run(self, point: Iterate, layers: Layers, keep: bool = False) -> Outcome:
        node, terms = self.node(point, layers, keep), len(point.v)
        tau, sigma, relaxation = layers.steps
        rows, batch = len(relaxation), len(point.x)
        steps = (
            tau.reshape(rows, -1).expand(rows, batch),
            sigma.reshape(rows, -1, terms).expand(rows, batch, terms),
            relaxation.reshape(rows, -1).expand(rows, batch),
        )
        steps = map_tensors(lambda each: each.to(point.x.dtype), steps)
        outputs = iter(node.recorded(*steps, *tensors_of(point), *self.constants()))
        point = map_tensors(lambda _: next(outputs), point)
        with torch.no_grad():
            c = layers.coefficients(rows - 1, point)
        calls = [
            Resolved(next(outputs).detach(), next(outputs), s, None) for s in (c.tau, *c.sigma)
        ]
        answer = Answer(calls[0], tuple(calls[1:]), (None,) * terms)
        return point, answer, [*outputs, answer.x] if keep else []

    def constants(self) -> list[Tensor | None]:
        return self.parts.main.constants()

    def node(self, point: Iterate, layers: Layers, keep: bool) -> "RunOfLayers":
        return RunOfLayers(self, point, layers, keep)

    def tensors_of_operators(self) -> list[Tensor]:
        return [each for term in self.problem.terms for each in term.operator.tensors()]

    def with_constants(self, constants: Optionals) -> Form:
        """The tensor form of the same problem, built on these tensors."""
        new, terms = self.parts.main.with_constants(constants), []
        for term, described in zip(self.problem.terms, new.terms.values(), strict=True):
            g, offset = function_of(described.g, described.like), described.offset
            terms.append(
                term._replace(g=g, offset=offset if offset is None else offset.to(new.like))
            )
        changes = {"f": function_of(new.f, new.like), "linear": new.linear}
        return Form(self.method, self.problem._replace(terms=ComponentList(terms), **changes))


class RunOfLayers(Node):
    """From τ, σ, λ, the iterate and the constants, to the last iterate and the last answer.

    With `keep`, the x of each earlier layer follows.
    """

    def __init__(self, form: ReversibleForm, point: Iterate, layers: Layers, keep: bool) -> None:
        self.form, self.layers, self.keep = form, layers, keep
        self.lock, self.watched = form.lock, form.tensors_of_operators()
        self.outline = map_tensors(lambda t: t.new_empty(()).expand(t.shape), point)
        self.size, self.count = len(tensors_of(point)), len(layers.steps.relaxation)
        self.stride = math.ceil(math.sqrt(self.count / 2))  # A tape is twice an iterate.

    def on_backend(
        self, inputs: Any, is_recorded: bool
    ) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        main, stride = self.form.main, self.stride if is_recorded else self.count
        main.set_layers(*inputs[:3])
        run = Run(self.form.sweeps, self.count, stride)
        outputs, kept = main.planned(forward_pass, run, self.point(inputs[3:]), self.keep)
        return tensors_of(outputs), tensors_of(kept)

    def reverse(self, inputs: Any, kept: Any, gradients: Any, wanted: Sequence[bool]) -> Optionals:
        return self.reversed(inputs, kept, gradients, wanted, None)

    def reversed(
        self,
        inputs: Any,
        kept: Any,
        gradients: Any,
        wanted: Sequence[bool],
        after_layer: AfterLayer | None,
    ) -> Optionals:
        form, size, terms = self.form, self.size, len(self.outline.v)
        stored = (*inputs[3 : 3 + size], *kept)
        starts = [self.point(stored[first:]) for first in range(0, len(stored), size)]
        given = [each if each is None else each.contiguous() for each in gradients]
        last = dict(zip((None, *range(terms)), given[size + 1 :: 2], strict=False))
        earlier = given[size + 2 * (1 + terms) :] or [None] * (self.count - 1)
        seeds = [*({None: each} for each in earlier), last]
        room = shapes_of_constants(form.parts.main, wanted[3 + size :])

        form.main.set_layers(*inputs[:3])
        run = Run(form.sweeps, self.count, self.stride)
        arguments = run, starts, given[:size], seeds, room, any(wanted[:3]), after_layer
        by_steps, by_point, sums = form.main.planned(reverse_pass, *arguments)
        of_steps = by_steps[..., 0], by_steps[..., 2:], by_steps[..., 1]
        return *of_steps, *by_point, *of_constants(sums, inputs[3 + size :])

    def as_tensor_ops(self, inputs: Any) -> Sequence[Tensor]:
        form = self.form.with_constants(inputs[3 + self.size :])
        layers = self.layers._replace(steps=Steps(*inputs[:3]))
        point, answer, results = form.run(self.point(inputs[3:]), layers, self.keep)
        calls = (each for call in (answer.primal, *answer.duals) for each in call[:2])
        return [*tensors_of(point), *calls, *results[:-1]]

    def point(self, tensors: Sequence[Tensor]) -> Iterate:
        members = iter(tensors)
        return map_tensors(lambda _: next(members), self.outline)
