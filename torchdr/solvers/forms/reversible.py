"""Steps that a backend takes as a whole, forward and in reverse."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr.backends.description import function_of
from torchdr.backends.interface import Arrays, Gradients, Sweep
from torchdr.backends.memory import empty_like
from torchdr.core.component import ComponentList
from torchdr.core.trees import copied, map_tensors, tensors_of
from torchdr.solvers.control.steps import Layers
from torchdr.solvers.forms.node import Node, Optionals, of_constants, own_copy, room_for_constants
from torchdr.solvers.forms.sweeps import SweepForm
from torchdr.solvers.forms.tensor import Form, Outcome
from torchdr.solvers.types import Answer, Iterate, Resolved, Steps


class ReversibleForm(SweepForm):
    """Only `run` gives gradients. It keeps about 2√layers iterates, and recomputes the others."""

    def run(self, point: Iterate, layers: Layers, keep: bool = False) -> Outcome:
        node, terms = _Run(self, point, layers, keep), len(point.v)
        tau, sigma, relaxation = layers.steps
        rows, batch = len(relaxation), len(point.x)
        steps = (
            tau.reshape(rows, -1).expand(rows, batch),
            sigma.reshape(rows, -1, terms).expand(rows, batch, terms),
            relaxation,
        )
        steps = map_tensors(lambda each: each.to(point.x.dtype), steps)
        outputs = iter(node.recorded(*steps, *tensors_of(point), *self.parts.main.constants()))
        point = map_tensors(lambda _: next(outputs), point)
        with torch.no_grad():
            c = layers.coefficients(rows - 1, point)
        calls = [
            Resolved(next(outputs).detach(), next(outputs), s, None) for s in (c.tau, *c.sigma)
        ]
        answer = Answer(calls[0], tuple(calls[1:]), (None,) * terms)
        return point, answer, [*outputs, answer.x] if keep else []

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

    def arrays_of(self, point: Iterate) -> Arrays:
        u, adjoint_sum = point.extra or (None, None)
        return Arrays(self.x_bar, point.x, list(point.v), u, adjoint_sum, self.w)

    def new_tape(self, point: Iterate, room: Arrays | None = None) -> Arrays:
        """It shares its working memory with `room`."""
        tape = self.arrays_of(map_tensors(empty_like, point._replace(extra=point.extra[:1] * 2)))
        tape.adjoint_sum, likes = None, {None: point.x} | dict(enumerate(point.v))
        if self.w is not None:
            tape.x_bar, tape.w = empty_like(point.x), empty_like(point.x)
        tape.arguments = {key: empty_like(like) for key, like in likes.items()}
        tape.results = room.results if room else {k: empty_like(like) for k, like in likes.items()}
        return tape

    def record(self, point: Iterate, tape: Arrays) -> None:
        """Take a step in place, and fill the tape."""
        arrays = self.arrays_of(point)
        arrays.x_bar, arrays.w, arrays.arguments = tape.x_bar, tape.w, tape.arguments
        arrays.before = tape
        self.main.run(self.sweeps, arrays)

    def reverse(self, tape: Arrays, back: Gradients, steps: int = 1) -> None:
        self.main.reverse(self.sweeps, tape, back, steps)

    def new_gradients(self, point: Iterate, given: Optionals, wanted: Sequence[bool]) -> Gradients:
        """From those of the iterate's tensors. `wanted` has a flag for each constant."""
        members = iter(given)
        x, v, _, _, extra = map_tensors(lambda like: own_copy(next(members), like), point)
        u, adjoint_sum = extra or (None, own_copy(None, x))
        return Gradients(x, list(v), u, adjoint_sum, room_for_constants(self.parts.main, wanted))


class _Run(Node):
    """From τ, σ, λ, the iterate and the constants, to the last iterate and the last answer.

    With `keep`, the x of each earlier layer follows.
    """

    def __init__(self, form: ReversibleForm, point: Iterate, layers: Layers, keep: bool) -> None:
        self.form, self.layers, self.keep = form, layers, keep
        self.outline = map_tensors(lambda t: t.new_empty(()).expand(t.shape), point)
        self.size, self.count = len(tensors_of(point)), len(layers.steps.relaxation)
        self.stride = math.ceil(math.sqrt(self.count / 2))  # A tape is twice an iterate.

    def on_backend(
        self, inputs: Any, is_recorded: bool
    ) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        form, point = self.form, copied(self._point(inputs[3:]))
        form.main.set_layers(*inputs[:3])
        kept, results = [], []
        for k in range(self.count):
            if is_recorded and k and k % self.stride == 0:
                kept += tensors_of(copied(point))
            arrays = form.arrays_of(point)
            likes = {None: point.x} if self.keep or k + 1 == self.count else {}
            for key, like in (
                likes | dict(enumerate(point.v)) if k + 1 == self.count else likes
            ).items():
                arrays.arguments[key], arrays.results[key] = empty_like(like), empty_like(like)
            form.main.choose_layer(k)
            form.main.run(form.sweeps, arrays)
            results += [arrays.results[None]] if self.keep else []
        pairs = zip(arrays.arguments.values(), arrays.results.values(), strict=True)
        return [*tensors_of(point), *(each for pair in pairs for each in pair), *results[:-1]], kept

    def reverse(self, inputs: Any, kept: Any, gradients: Any, wanted: Sequence[bool]) -> Optionals:
        form, size, like = self.form, self.size, self.outline
        form.main.set_layers(*inputs[:3])
        back = form.new_gradients(like, gradients[:size], wanted[3 + size :])
        keys = (None, *range(len(like.v)))
        last = dict(zip(keys, gradients[size + 1 :: 2], strict=False))
        earlier = gradients[size + 2 * len(keys) :] or [None] * (self.count - 1)
        seeds = [*({None: each} for each in earlier), last]
        by_steps = like.x.new_zeros(self.count, len(like.x), 1 + len(keys), dtype=torch.float64)
        rows = by_steps.unbind() if any(wanted[:3]) else [None] * self.count

        tapes = [form.new_tape(like)]
        tapes += [form.new_tape(like, tapes[0]) for _ in range(min(self.stride, self.count) - 1)]
        starts = (*inputs[3 : 3 + size], *kept)
        for first in reversed(range(0, self.count, self.stride)):
            point = copied(self._point(starts[first // self.stride * size :]))
            stretch = list(zip(range(first, self.count), tapes, strict=False))
            for k, tape in stretch:
                form.main.choose_layer(k)
                form.record(point, tape)
            for k, tape in reversed(stretch):
                back.seeds = {key: own_copy(g, g) for key, g in seeds[k].items() if g is not None}
                back.steps = rows[k]
                form.main.choose_layer(k)
                form.reverse(tape, back)

        extra = [back.u, back.adjoint_sum] if like.extra else []
        if not extra:  # DR2 sums its adjoints anew, so v still lacks its share of that.
            back.steps = None
            form.main.reverse(Sweep.DUALS, Arrays(form.x_bar), back)
        of_steps = by_steps[..., 0], by_steps[..., 2:], by_steps[..., 1].sum(1)
        return *of_steps, back.x, *back.v, *extra, *of_constants(back, inputs[3 + size :])

    def as_tensor_ops(self, inputs: Any) -> Sequence[Tensor]:
        form = self.form.with_constants(inputs[3 + self.size :])
        layers = self.layers._replace(steps=Steps(*inputs[:3]))
        point, answer, results = form.run(self._point(inputs[3:]), layers, self.keep)
        calls = (each for call in (answer.primal, *answer.duals) for each in call[:2])
        return [*tensors_of(point), *calls, *results[:-1]]

    def _point(self, tensors: Sequence[Tensor]) -> Iterate:
        members = iter(tensors)
        return map_tensors(lambda _: next(members), self.outline)
