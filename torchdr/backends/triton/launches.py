"""A description as the launches of the kernels in `sweeps.py`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.backends.description import Description, Prox, TermDescription, first_of_each_group
from torchdr.backends.interface import Arrays, Gradients, Sweep
from torchdr.backends.triton import formulas, reverse, sweeps
from torchdr.backends.triton.launch import Axis, Constant, axis, blocks, constant, table
from torchdr.backends.triton.lines import Chain, Stage, through
from torchdr.backends.triton.plan import Plan

_BORDERS = {"circular": formulas.WRAPPED, "zero": formulas.ZERO}


class Term(NamedTuple):
    """What a kernel knows of a term. Any `Chain` has been applied to the source already."""

    source: Tensor
    sigma: Tensor
    gains: Constant
    """One for each axis."""
    axes: tuple[Axis, ...]
    border: int


class _Part(NamedTuple):
    """What the launches need of a term."""

    prox: str | None
    group: int
    constants: tuple[Constant, ...]
    stencil: tuple[Constant, tuple[Axis, ...], int]
    """The last three members of its `Term`."""
    stages: Sequence[Stage]
    is_orthogonal: bool


class Launches:
    """It holds only what the kernels read, since a lasting plan copies all of it in each call."""

    layers: Tensor
    """(layers, ...): the `steps` of each."""

    def __init__(self, description: Description) -> None:
        x, f = description.like, description.f or Prox("")
        self.f = description.f and f.name
        self.constants = tuple(
            constant(c, x) for c in (f.first, f.second, f.shift, description.linear)
        )
        self.terms = {i: _part(term, x) for i, term in description.terms.items()}
        self.steps = x.new_empty(2 + len(self.terms), -(-len(x) // 4) * 4)
        """λ, τ and each σ, in rows of a multiple of 16 bytes, so that all batches share kernels."""

    def norms(self, plan: Plan, arrays: Arrays) -> Tensor:
        x = arrays.results[None]
        sizes = {key: each[0].numel() for key, each in arrays.results.items()}
        room = blocks(1, max(sizes.values()))[0]
        squares = x.new_zeros(len(sizes), len(x), room, 4, dtype=torch.float64)
        for row, (key, size) in zip(squares, sizes.items(), strict=True):
            prox = (blocks(len(x), size), row, room, arrays.arguments[key], arrays.results[key])
            if key is None:
                terms = self._adjoints(plan, arrays.results)
                plan.launch(
                    sweeps.primal_norms, *prox, terms, self.steps[1], self.constants[3], size
                )
            else:
                term, offset = self._forward(plan, key, x), self.terms[key].constants[2]
                plan.launch(sweeps.dual_norms, *prox, term, offset, term.source[0].numel(), size)
        return squares.sum(2).sqrt_().transpose(0, 1).to(x.dtype)

    def step(self, plan: Plan, chosen: Sweep, a: Arrays) -> None:
        x, steps = a.x_bar, (self.steps[1], self.steps[0])
        size, state = x[0].numel(), (a.x, a.x_bar, a.u, a.adjoint_sum)
        grid = blocks(len(x), size)
        if chosen & (Sweep.PRIMAL_PROX | Sweep.EXTRAPOLATE):
            terms = self._adjoints(plan, a.v) if chosen & Sweep.PRIMAL_PROX and a.u is None else ()
            arrays = (*state, a.other_adjoints, terms, a.arguments.get(None), a.results.get(None))
            flags = (
                self.f,
                bool(chosen & Sweep.PRIMAL_PROX),
                bool(chosen & Sweep.EXTRAPOLATE),
            )
            plan.launch(sweeps.primal, grid, *arrays, *steps, self.constants, size, *flags)
        for i in self.terms if chosen & Sweep.DUALS else ():
            self._dual(plan, i, a)
        if chosen & Sweep.ADJOINT:
            terms = self._adjoints(plan, a.v)
            plan.launch(sweeps.adjoint, grid, *state, a.w, a.other_adjoints, terms, *steps, size)
        if chosen & Sweep.GRAM:
            terms = tuple(self._gram(plan, i, a.w) for i in self.terms)
            plan.launch(sweeps.gram, grid, a.x, a.x_bar, terms, *steps, size)

    def reverse(self, plan: Plan, chosen: Sweep, tape: Arrays, back: Gradients) -> None:
        batch, size = len(back.x), back.x[0].numel()
        grid, steps = blocks(batch, size), (self.steps[1], self.steps[0])
        state, delta = (back.x, back.u, back.adjoint_sum), tape.results.get(None)
        shares: list[tuple[Tensor | None, int, int]] = [(None, 0, 0)] * len(self.steps)
        if back.steps is not None:  # Each launch has its own share of the steps' gradients.
            room = blocks(1, max(each[0].numel() for each in (back.x, *back.v)))[0]
            shape = (len(shares), batch, room, back.steps.shape[1])
            sums = plan.empty("sums", back.steps, shape)
            plan.in_place(sums.zero_)
            shares = [(each, *shape[2:]) for each in sums]
        if chosen & Sweep.GRAM:
            terms = tuple(self._gram(plan, i, back.x) for i in self.terms)
            arrays = (delta, tape.u, tape.w, tape.x_bar, terms)
            plan.launch(reverse.reverse_couple, grid, *shares[1], *state, *arrays, *steps, size)
        for row, i in enumerate(self.terms if chosen & Sweep.DUALS else (), 2):
            self._reverse_dual(plan, i, (*shares[row], row), tape, back)
        if chosen & Sweep.PRIMAL_PROX:
            gradients = (*state, back.seeds.get(None), *back.constants[None])
            taped = (tape.x, tape.arguments[None], delta, self._adjoints(plan, tape.results))
            numbers = (*steps, self.constants, size, self.f)
            plan.launch(reverse.reverse_primal, grid, *shares[0], *gradients, *taped, *numbers)
        if back.steps is not None:
            plan.in_place(torch.sum, sums, (0, 2), out=back.steps)

    def _reverse_dual(self, plan: Plan, i: int, share: Any, tape: Arrays, back: Gradients) -> None:
        part, term, v = self.terms[i], self._forward(plan, i, back.adjoint_sum), back.v[i]
        gradients, groups = (v, back.seeds.get(i), *back.constants[i]), v[0].numel() // part.group
        taped = (tape.v[i], tape.arguments[i], tape.results[i]) if tape.arguments else [None] * 3
        sizes = (term.source[0].numel(), groups, part.group)
        arguments = (*share, *gradients, *taped, term, self.steps[0], part.constants, *sizes)
        plan.launch(reverse.reverse_dual, blocks(len(v), groups), *arguments, part.prox)

    def _dual(self, plan: Plan, i: int, a: Arrays) -> None:
        part, term, v = self.terms[i], self._forward(plan, i, a.x_bar), a.v[i]
        groups = v[0].numel() // part.group
        arrays = (v, term, a.arguments.get(i), a.results.get(i), self.steps[0])
        numbers = (part.constants, term.source[0].numel(), groups, part.group)
        plan.launch(sweeps.dual, blocks(len(v), groups), *arrays, *numbers, part.prox)

    def _term(self, i: int, source: Tensor) -> Term:
        return Term(source, self.steps[2 + list(self.terms).index(i)], *self.terms[i].stencil)

    def _forward(self, plan: Plan, i: int, x: Tensor, transposed: bool = False) -> Term:
        return self._term(i, through(self.terms[i].stages, plan, x, transposed))

    def _adjoints(self, plan: Plan, v: Sequence[Tensor] | Mapping[Any, Tensor]) -> tuple[Term, ...]:
        return tuple(self._forward(plan, i, v[i], transposed=True) for i in self.terms)

    def _gram(self, plan: Plan, i: int, w: Any) -> Term:
        if self.terms[i].is_orthogonal:
            return self._term(i, w)
        return self._forward(plan, i, through(self.terms[i].stages, plan, w), transposed=True)


def _part(term: TermDescription, x: Tensor) -> _Part:
    chain = None if term.prepared is None else Chain(term.prepared, x)
    core, gain = (None, chain.gain) if chain else term.operator[:2]
    dims: Sequence[int] = ()
    gains: tuple[float, ...] = (1.0,)
    border = formulas.REPEATED
    if isinstance(core, op.Gradient):
        dims, gains = core.axes_for(x.shape), core.gains
        border = _BORDERS.get(core.boundary, border)
    numbers = table(x, gains)[None]
    numbers = numbers if gain is None else gain.view(-1, 1) * numbers
    stencil = constant(numbers, numbers), tuple(axis(x.shape, dim) for dim in dims), border.value

    g = term.g or Prox("")
    each = first_of_each_group(term.like, g.group)
    constants = constant(g.first, each), constant(g.second, each), constant(term.offset, term.like)
    stages, is_orthogonal = (chain.stages, chain.is_orthogonal) if chain else ([], False)
    return _Part(term.g and g.name, g.group, constants, stencil, stages, is_orthogonal)
