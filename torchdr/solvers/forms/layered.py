"""Layers whose problems differ only in their constants, as one node on the engine."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdr.backends.description import Description, redescribed
from torchdr.backends.interface import Gradients
from torchdr.backends.native.sweeper import NativeSweeper
from torchdr.core.checks import is_unwrapped
from torchdr.core.component import is_alike, is_builtin
from torchdr.core.trees import tensors_of
from torchdr.problem import Problem
from torchdr.problem.normal_form import ShiftsAsOffsets
from torchdr.solvers.control.steps import Layers
from torchdr.solvers.forms.node import Optionals, of_constants
from torchdr.solvers.forms.reversible import ReversibleForm, RunOfLayers
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.types import Iterate, Steps


def share_operators(problems: Sequence[Problem]) -> bool:
    """Whether they are several problems, with the built-in operators of the last."""
    last = problems[-1]
    if all(each is last for each in problems) or not all(map(is_builtin, last.modules())):
        return False
    return all(
        is_builtin(each)
        and is_builtin(each.f)
        and all(
            is_alike(a.operator, b.operator) for a, b in zip(each.terms, last.terms, strict=True)
        )
        for each in problems
    )


class LayeredForm(ReversibleForm):
    """The form of the last layer's problem, in which each layer has some constants of its own."""

    varying: list[int]
    """Their places in `Description.constants`."""
    per_layer: list[Tensor | None]
    """Those constants, layer after layer."""

    @classmethod
    def of(cls, form: Form, problems: Sequence[Problem]) -> "LayeredForm | None":
        if type(form) is not ReversibleForm or not isinstance(form.main, NativeSweeper):
            return None
        if not all(is_unwrapped(each) for problem in problems for each in problem.tensors()):
            return None
        shifted = [ShiftsAsOffsets().problem(a) if ShiftsAsOffsets.of(a) else a for a in problems]
        found = [redescribed(form.parts.main, shifted[-1], each) for each in shifted]
        descriptions: list[Description] = list(filter(None, found))
        if len(descriptions) < len(problems):
            return None
        layered = cls.__new__(cls)
        vars(layered).update(vars(form))
        rows = [each.constants() for each in descriptions]
        columns = enumerate(zip(*rows, strict=True))
        layered.varying = [j for j, own in columns if any(a is not own[-1] for a in own)]
        layered.per_layer = [row[j] for row in rows for j in layered.varying]
        form.main.vary(descriptions, layered.varying)
        return layered

    def constants(self) -> list[Tensor | None]:
        shared = [None if j in self.varying else a for j, a in enumerate(super().constants())]
        return [*shared, *self.per_layer]

    def node(self, point: Iterate, layers: Layers, keep: bool) -> RunOfLayers:
        return _Run(self, point, layers, keep)


class _Run(RunOfLayers):
    form: LayeredForm

    def reverse(self, inputs: Any, kept: Any, gradients: Any, wanted: Sequence[bool]) -> Optionals:
        varying, first = self.form.varying, len(inputs) - len(self.form.per_layer)
        shared, found = list(wanted[:first]), list[Tensor | None]([None] * len(self.form.per_layer))
        for i, j in enumerate(varying):
            shared[3 + self.size + j] = any(wanted[first + i :: len(varying)])

        def collect(layer: int, back: Gradients) -> None:
            sums, row = back.sums(), layer * len(varying)
            for i, j in enumerate(varying):
                if (total := sums[j]) is not None:
                    own = of_constants([total], [inputs[first + row + i]])[0]
                    found[row + i] = own if own is None else own.clone()
                    total.zero_()

        return *self.reversed(inputs[:first], kept, gradients, shared, collect), *found

    def as_tensor_ops(self, inputs: Any) -> Sequence[Tensor]:
        varying, first = self.form.varying, len(inputs) - len(self.form.per_layer)
        constants, point = list(inputs[3 + self.size : first]), self.point(inputs[3:])
        layers, own, results = (
            self.layers._replace(steps=Steps(*inputs[:3])),
            iter(inputs[first:]),
            [],
        )
        for k in range(self.count):
            for j in varying:
                constants[j] = next(own)
            point, answer, _ = self.form.with_constants(constants).run(point, layers.part(k, k + 1))
            results += [answer.x] if self.keep else []
        calls = (each for call in (answer.primal, *answer.duals) for each in call[:2])
        return [*tensors_of(point), *calls, *results[:-1]]
