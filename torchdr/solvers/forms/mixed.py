"""Steps by autograd, in which each part that a backend knows is one fused node."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.backends.description import Description, Division, Prox, TermDescription, function_of
from torchdr.backends.interface import Arrays, Backend, Gradients, Sweep
from torchdr.backends.memory import empty_like
from torchdr.core.component import ComponentList
from torchdr.functions import MonotoneOperator
from torchdr.operators.base import Shape
from torchdr.problem import Problem
from torchdr.problem.normal_form import NormalOperator
from torchdr.solvers.forms.node import Node, Optionals, of_constants, own_copy, room_for_constants
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.method import Method

_SWEEPS = Sweep.PRIMAL_PROX | Sweep.DUALS


class MixedForm(Form):
    """`learned` are the terms whose operators have a tensor that needs a gradient."""

    def __init__(
        self,
        method: Method,
        backend: Backend,
        prepared: Problem,
        parts: Division,
        learned: set[int],
    ) -> None:
        self.parts, self.name, self.helps = parts, backend.mixed_name, False
        x, terms = parts.main.like, list(prepared.terms)

        def fused(h: MonotoneOperator, prox: Prox | None, like: Tensor, is_dual: bool) -> Any:
            if prox is None or prox.name == "Zero":
                return h
            self.helps = True
            return _FusedProx(_ProxNode(backend, prox, like, is_dual))

        for description in (parts.main, *parts.duals.values()):
            for i, term in description.terms.items():
                operator, is_multiple = (
                    terms[i].operator,
                    isinstance(term.operator.core, op.Identity),
                )
                if not (is_multiple or i in learned):
                    operator, self.helps = _FusedOperator(backend, term, x, operator), True
                g = fused(terms[i].g, term.g, term.like, True)
                terms[i] = terms[i]._replace(operator=operator, g=g)
        f = fused(prepared.f, parts.main.f, x, False)
        super().__init__(method, prepared._replace(f=f, terms=ComponentList(terms)))


class _FusedProx(MonotoneOperator):
    def __init__(self, node: "_ProxNode") -> None:
        super().__init__()
        self.node = node

    def resolvent(self, x: Tensor, step: Any) -> Tensor:
        return self.node.apply(x, step, *self.node.description.constants())[0]

    inverse_resolvent = resolvent  # The node was made for one of the two.


class _ProxNode(Node):
    """A sweep in which nothing moves the argument before the prox, and λ is 1."""

    def __init__(self, backend: Backend, prox: Prox, like: Tensor, is_dual: bool) -> None:
        term = TermDescription(NormalOperator(op.Identity()), prox, None, like)
        self.description = Description(
            like, *((None, None, {0: term}) if is_dual else (prox, None, {}))
        )
        self.key = 0 if is_dual else None
        self.sweep = Sweep.DUALS if is_dual else Sweep.PRIMAL_PROX
        self.sweeper, self.zeros = backend.sweeper(self.description, _SWEEPS), own_copy(None, like)

    def forward(self, inputs: Any, is_recorded: bool) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        arrays = self._arrays(own_copy(inputs[0], self.zeros), inputs[1], empty_like(self.zeros))
        self.sweeper.run(self.sweep, arrays)
        return [arrays.results[self.key]], [arrays.arguments[self.key]]

    def backward(self, inputs: Any, kept: Any, gradients: Any, wanted: Sequence[bool]) -> Optionals:
        (_, step, *constants), x = inputs, own_copy(gradients[0], self.zeros)
        room = room_for_constants(self.description, wanted[2:])
        back = Gradients(x, [x], None, self.zeros if self.key == 0 else empty_like(x), room)
        if wanted[1]:
            back.steps = x.new_empty(len(x), 2 + len(self.description.terms), dtype=torch.float64)
        self.sweeper.reverse(self.sweep, self._arrays(kept[0], step, kept[0]), back)
        by_step = None if back.steps is None else back.steps[:, 2 * (self.key == 0)].view_as(step)
        return x, by_step, *of_constants(back, constants)

    def as_tensor_ops(self, inputs: Any) -> Sequence[Tensor]:
        x, step, *constants = inputs
        new = self.description.with_constants(constants)
        h = function_of(new.f or new.terms[0].g, new.like)
        return [h.prox(x, step) if new.f else h.prox_conjugate(x, step)]

    def _arrays(self, x: Tensor, step: Tensor, argument: Tensor) -> Arrays:
        self.sweeper.set_steps(step, [step], x.new_ones(()))
        return Arrays(
            self.zeros, x, [x], arguments={self.key: argument}, results={self.key: empty_like(x)}
        )


class _FusedOperator(op.LinearOperator):
    """L is the argument of a dual sweep from v = 0, and L* that of a primal one from x = 0."""

    def __init__(
        self, backend: Backend, term: TermDescription, x: Tensor, plain: op.LinearOperator
    ) -> None:
        super().__init__()
        alone = Description(x, None, None, {0: term._replace(g=None, offset=None)})
        self.plain, self.sweeper, one = plain, backend.sweeper(alone, _SWEEPS), x.new_ones(len(x))
        self.sweeper.set_steps(-one, [one], one[0])
        self.zeros = own_copy(None, x), own_copy(None, term.like)

    def forward(self, x: Tensor) -> Tensor:
        return _LinearNode(self, False).apply(x)[0]

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return _LinearNode(self, True).apply(y)[0]

    def swept(self, given: Tensor, transposed: bool) -> Tensor:
        x, v = self.zeros
        given, out = given.to(x.dtype).contiguous(), empty_like(x if transposed else v)
        if transposed:
            self.sweeper.run(Sweep.PRIMAL_PROX, Arrays(x, x, [given], arguments={None: out}))
        else:
            self.sweeper.run(Sweep.DUALS, Arrays(given, v=[v], arguments={0: out}))
        return out


class _LinearNode(Node):
    def __init__(self, operator: _FusedOperator, transposed: bool) -> None:
        self.operator, self.transposed = operator, transposed

    def forward(self, inputs: Any, is_recorded: bool) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return [self.operator.swept(inputs[0], self.transposed)], []

    def backward(self, inputs: Any, kept: Any, gradients: Any, wanted: Sequence[bool]) -> Optionals:
        return [
            None if g is None else self.operator.swept(g, not self.transposed) for g in gradients
        ]

    def as_tensor_ops(self, inputs: Any) -> Sequence[Tensor]:
        plain, shape = self.operator.plain, self.operator.zeros[0].shape
        return [plain.adjoint(inputs[0], shape) if self.transposed else plain(inputs[0])]
