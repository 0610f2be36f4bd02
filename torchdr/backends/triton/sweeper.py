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
from torchdr.backends.triton.lines import Chain
from torchdr.backends.triton.plan import Plan
from torchdr.backends.triton.repeater import Repeater

_BORDERS = {"circular": formulas.WRAPPED, "zero": formulas.ZERO}


class Term(NamedTuple):
    """What a kernel knows of a term. Any `Chain` has been applied to the source already."""

    source: Tensor
    sigma: Tensor
    gains: Constant
    """One for each axis."""
    axes: tuple[Axis, ...]
    border: int


class TritonSweeper:
    """It owns its steps, so that a plan outlives their changes."""

    def __init__(self, description: Description, whole: Sweep, notes: list[str]) -> None:
        self.description, self.whole, self.notes = description, whole, notes
        x, f, terms = description.like, description.f or Prox(""), description.terms
        self.constants = tuple(
            constant(c, x) for c in (f.first, f.second, f.shift, description.linear)
        )
        # Rows of a multiple of 16 bytes, so that no batch size gets kernels of its own.
        self.steps = x.new_empty(2 + len(terms), -(-len(x) // 4) * 4)
        rates, self.tau, *sigmas = (self.steps[k, : len(x)] for k in range(len(self.steps)))
        self.relaxation = rates[0]
        self.chains = {i: Chain(t.prepared, x) for i, t in terms.items() if t.prepared is not None}
        self.terms = {
            i: _term(terms[i], self.chains.get(i), x, s) for i, s in zip(terms, sigmas, strict=True)
        }
        self.term_constants = {i: _constants(term) for i, term in terms.items()}
        self.repeated: tuple[list[int], Repeater] | None = None

    def set_steps(self, tau: Tensor, sigma: Sequence[Tensor], relaxation: Tensor) -> None:
        self.tau.copy_(tau.detach().view(-1))
        self.relaxation.copy_(relaxation.detach())
        for i, term in self.terms.items():
            term.sigma.copy_(sigma[i].detach().view(-1))

    def set_layers(self, tau: Tensor, sigma: Tensor, relaxation: Tensor) -> None:
        columns = (relaxation[:, None].expand_as(tau), tau, *sigma.unbind(-1))
        self.layers = torch.stack(columns, 1).detach()

    def choose_layer(self, layer: int) -> None:
        self.steps[..., : self.layers.shape[-1]].copy_(self.layers[layer])

    def run(self, sweeps: Sweep, arrays: Arrays, steps: int = 1) -> None:
        device, before = arrays.x_bar.device, arrays.before
        if before:
            pairs = zip(
                (before.x, before.u, *before.v), (arrays.x, arrays.u, *arrays.v), strict=True
            )
            for copy, now in pairs:
                if copy is not None and now is not None:
                    copy.copy_(now)
        if (
            sweeps != self.whole
            or arrays.x is None
            or arrays.arguments
            or arrays.other_adjoints is not None
        ):
            for _ in range(steps):
                self._step(Plan(device), sweeps, arrays)
            return
        variables = (arrays.x, arrays.x_bar, arrays.u, arrays.adjoint_sum, arrays.w, *arrays.v)
        addresses = [each.data_ptr() for each in variables if each is not None]
        if self.repeated is None or self.repeated[0] != addresses:
            self.repeated = addresses, Repeater(device, self.notes)
        self.repeated[1].run(lambda plan: self._step(plan, sweeps, arrays), steps)

    def reverse(self, sweeps: Sweep, tape: Arrays, back: Gradients, steps: int = 1) -> None:
        x, sums, room = back.x, None, 0
        if back.steps is not None:  # Each launch has its own share.
            room = blocks(1, max(each[0].numel() for each in (x, *back.v)))[0]
            sums = back.steps.new_zeros(2 + len(self.terms), len(x), room, back.steps.shape[1])
        Repeater(x.device, self.notes).run(
            lambda plan: self._reverse(plan, sweeps, tape, back, sums), steps
        )
        if sums is not None:
            torch.sum(sums, (0, 2), out=back.steps)

    def norms(self, arrays: Arrays) -> Tensor:
        x, plan = arrays.results[None], Plan(arrays.x_bar.device)
        sizes = {key: each[0].numel() for key, each in arrays.results.items()}
        room = blocks(1, max(sizes.values()))[0]
        squares = x.new_zeros(len(sizes), len(x), room, 4, dtype=torch.float64)
        for row, (key, size) in zip(squares, sizes.items(), strict=True):
            prox = (blocks(len(x), size), row, room, arrays.arguments[key], arrays.results[key])
            if key is None:
                terms = self._adjoints(plan, arrays.results)
                plan.launch(sweeps.primal_norms, *prox, terms, self.tau, self.constants[3], size)
            else:
                term, offset = self._forward(plan, key, x), self.term_constants[key][2]
                plan.launch(sweeps.dual_norms, *prox, term, offset, term.source[0].numel(), size)
        return squares.sum(2).sqrt_().transpose(0, 1).to(x.dtype)

    def _step(self, plan: Plan, chosen: Sweep, a: Arrays) -> None:
        x, f, steps = self.description.like, self.description.f, (self.tau, self.relaxation)
        size, state = x[0].numel(), (a.x, a.x_bar, a.u, a.adjoint_sum)
        grid = blocks(len(x), size)
        if chosen & (Sweep.PRIMAL_PROX | Sweep.EXTRAPOLATE):
            terms = self._adjoints(plan, a.v) if chosen & Sweep.PRIMAL_PROX and a.u is None else ()
            arrays = (*state, a.other_adjoints, terms, a.arguments.get(None), a.results.get(None))
            flags = (
                f and f.name,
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

    def _reverse(
        self, plan: Plan, chosen: Sweep, tape: Arrays, back: Gradients, sums: Tensor | None
    ) -> None:
        gradients: Sequence[Any]
        taped: Sequence[Any]
        numbers: Sequence[Any]

        def share(launch: int) -> tuple[Tensor | None, int, int]:
            return (None, 0, 0) if sums is None else (sums[launch], sums.shape[2], sums.shape[3])

        size, steps, state = (
            back.x[0].numel(),
            (self.tau, self.relaxation),
            (back.x, back.u, back.adjoint_sum),
        )
        grid, delta = blocks(len(back.x), size), tape.results.get(None)
        if chosen & Sweep.GRAM:
            arrays = (
                delta,
                tape.u,
                tape.w,
                tape.x_bar,
                tuple(self._gram(plan, i, back.x) for i in self.terms),
            )
            plan.launch(reverse.reverse_couple, grid, *share(1), *state, *arrays, *steps, size)
        for k, i in enumerate(self.terms if chosen & Sweep.DUALS else (), 2):
            g, term, v = (
                self.description.terms[i].g,
                self._forward(plan, i, back.adjoint_sum),
                back.v[i],
            )
            assert g is not None
            gradients, groups = (v, back.seeds.get(i), *back.constants[i]), v[0].numel() // g.group
            taped = (
                (tape.v[i], tape.arguments[i], tape.results[i]) if tape.arguments else [None] * 3
            )
            numbers = (
                self.relaxation,
                self.term_constants[i],
                term.source[0].numel(),
                groups,
                g.group,
            )
            arguments = (*share(k), k, *gradients, *taped, term, *numbers, g.name)
            plan.launch(reverse.reverse_dual, blocks(len(v), groups), *arguments)
        if chosen & Sweep.PRIMAL_PROX:
            assert self.description.f is not None
            gradients = (*state, back.seeds.get(None), *back.constants[None])
            taped = (tape.x, tape.arguments[None], delta, self._adjoints(plan, tape.results))
            numbers = (*steps, self.constants, size, self.description.f.name)
            plan.launch(reverse.reverse_primal, grid, *share(0), *gradients, *taped, *numbers)

    def _dual(self, plan: Plan, i: int, a: Arrays) -> None:
        g, term, v = self.description.terms[i].g, self._forward(plan, i, a.x_bar), a.v[i]
        members = g.group if g else 1
        groups = v[0].numel() // members
        arrays = (v, term, a.arguments.get(i), a.results.get(i), self.relaxation)
        numbers = (self.term_constants[i], term.source[0].numel(), groups, members)
        plan.launch(sweeps.dual, blocks(len(v), groups), *arrays, *numbers, g and g.name)

    def _forward(self, plan: Plan, i: int, x: Tensor, transposed: bool = False) -> Term:
        source = self.chains[i].planned(plan, x, transposed) if i in self.chains else x
        return self.terms[i]._replace(source=source)

    def _adjoints(self, plan: Plan, v: Sequence[Tensor] | Mapping[Any, Tensor]) -> tuple[Term, ...]:
        return tuple(self._forward(plan, i, v[i], transposed=True) for i in self.terms)

    def _gram(self, plan: Plan, i: int, w: Any) -> Term:
        if i not in self.chains or self.chains[i].is_orthogonal:
            return self.terms[i]._replace(source=w)
        return self._forward(plan, i, self.chains[i].planned(plan, w), transposed=True)


def _term(term: TermDescription, chain: Chain | None, x: Tensor, sigma: Tensor) -> Term:
    core, gain = (None, chain.gain) if chain else term.operator[:2]
    dims: Sequence[int] = ()
    gains: tuple[float, ...] = (1.0,)
    border = formulas.REPEATED
    if isinstance(core, op.Gradient):
        dims, gains = core.axes_for(x.shape), core.gains
        border = _BORDERS.get(core.boundary, border)
    numbers = table(x, gains)[None]
    numbers = numbers if gain is None else gain.view(-1, 1) * numbers
    axes = tuple(axis(x.shape, dim) for dim in dims)
    return Term(x, sigma, constant(numbers, numbers), axes, border.value)


def _constants(term: TermDescription) -> tuple[Any, ...]:
    g = term.g or Prox("")
    each = first_of_each_group(term.like, g.group)
    return constant(g.first, each), constant(g.second, each), constant(term.offset, term.like)
