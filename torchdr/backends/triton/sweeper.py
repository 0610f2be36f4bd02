"""A description as the arguments of the kernels in `sweeps.py`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdr import operators as op
from torchdr.backends.description import Description, Prox, TermDescription, first_of_each_group
from torchdr.backends.interface import ADJOINT, DUALS, EXTRAPOLATE, GRAM, PRIMAL_PROX, Arrays
from torchdr.backends.triton import formulas, sweeps
from torchdr.backends.triton.launch import axis, constant, launch, table

_BORDERS = {"circular": formulas.WRAPPED, "zero": formulas.ZERO}


class TritonSweeper:
    def __init__(self, description: Description, is_dr1: bool) -> None:
        self.description, self.is_dr1, x = description, is_dr1, description.like
        f = description.f or Prox("")
        self.constants = tuple(
            constant(c, x) for c in (f.first, f.second, f.shift, description.linear)
        )
        self.operators = {i: _operator(term, x) for i, term in description.terms.items()}
        self.term_constants = {i: _constants(term) for i, term in description.terms.items()}

    def set_steps(self, tau: Tensor, sigma: Sequence[Tensor], relaxation: Tensor) -> None:
        self.tau, self.sigma, self.relaxation = tau, sigma, relaxation

    def run(self, sweeps: int, arrays: Arrays, steps: int = 1) -> None:
        # A term's pack: v, σ, the gain of each axis, the axes, and the border.
        terms = {i: (arrays.v[i], self.sigma[i], *each) for i, each in self.operators.items()}
        for _ in range(steps):
            self._step(sweeps, arrays, terms)

    def norms(self, arrays: Arrays) -> None:
        return None

    def _step(self, chosen: int, a: Arrays, terms: dict[int, Any]) -> None:
        x, f, rate = self.description.like, self.description.f, self.relaxation
        size, packs = x[0].numel(), tuple(terms.values())
        if chosen & (PRIMAL_PROX | EXTRAPOLATE):
            state = (a.x, a.x_bar, a.u, a.adjoint_sum, a.other_adjoints, packs)
            outputs = (a.arguments.get(None), a.results.get(None))
            flags = (f and f.name, bool(chosen & PRIMAL_PROX), bool(chosen & EXTRAPOLATE))
            launch(
                sweeps.primal,
                x,
                size,
                *state,
                *outputs,
                self.tau,
                rate,
                self.constants,
                size,
                *flags,
            )
        for i, term in self.description.terms.items() if chosen & DUALS else ():
            members = term.g.group if term.g else 1
            groups, outputs = (
                term.like[0].numel() // members,
                (a.arguments.get(i), a.results.get(i)),
            )
            numbers = (rate, self.term_constants[i], size, groups, members)
            launch(
                sweeps.dual,
                x,
                groups,
                a.x_bar,
                terms[i],
                *outputs,
                *numbers,
                term.g and term.g.name,
            )
        if self.is_dr1 and chosen & ADJOINT:
            arrays = (a.x, a.x_bar, a.u, a.adjoint_sum, a.w, a.other_adjoints)
            launch(sweeps.adjoint, x, size, *arrays, packs, self.tau, rate, size)
        if self.is_dr1 and chosen & GRAM:
            launch(sweeps.gram, x, size, a.x, a.x_bar, a.w, packs, self.tau, rate, size)


def _operator(term: TermDescription, x: Tensor) -> tuple[Any, ...]:
    core, gain = term.operator[:2]
    dims: Sequence[int] = ()
    gains: tuple[float, ...] = (1.0,)
    border = formulas.REPEATED
    if isinstance(core, op.Gradient):
        dims, gains, border = (
            core.axes_for(x.shape),
            core.gains,
            _BORDERS.get(core.boundary, border),
        )
    numbers = table(x, gains)[None]
    numbers = numbers if gain is None else gain.view(-1, 1) * numbers
    return constant(numbers, numbers), tuple(axis(x.shape, dim) for dim in dims), border.value


def _constants(term: TermDescription) -> tuple[Any, ...]:
    g = term.g or Prox("")
    each = first_of_each_group(term.like, g.group)
    return constant(g.first, each), constant(g.second, each), constant(term.offset, term.like)
