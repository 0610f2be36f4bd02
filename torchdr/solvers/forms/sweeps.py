"""Running DR1 and DR2 on the native engine, with tensor ops for the parts that it lacks."""

from typing import Any

import torch
from torch import Tensor

from torchdr.backends.native.binding import (
    ADJOINT,
    DUALS,
    EXTRAPOLATE,
    GRAM,
    PRIMAL_PROX,
    call,
    is_plain,
    library,
)
from torchdr.backends.native.memory import empty_like
from torchdr.backends.native.specs import Description
from torchdr.core.checks import readable
from torchdr.core.component import is_stock
from torchdr.core.trees import tensors_of
from torchdr.problem import Problem
from torchdr.solvers.forms.tensor import TensorForm
from torchdr.solvers.method import Method, relaxed
from torchdr.solvers.resolvents import resolve_f_at, resolve_g_at
from torchdr.solvers.types import Answer, Coefficients, Iterate, Resolved

_ALL_SWEEPS = PRIMAL_PROX | EXTRAPOLATE | DUALS | ADJOINT | GRAM
# Python sees Ctrl-C only between calls.
_MOST_ELEMENTS_PER_CALL = 2**25
# The engine's strides have 32 bits.
_MOST_ELEMENTS_PER_SAMPLE = 2**30


def native_form(
    method: Method, problem: Problem, prepared: Problem, point: Iterate
) -> "NativeForm | None":
    """The engine's form of this solve, if the engine applies and knows a part of the problem."""
    if not (readable(point.x) and point.x.is_cpu and method.step is method.engine_step):
        return None
    tensors = (*tensors_of(point), *problem.parameters(), *problem.buffers())
    fits = all(t[0].numel() < _MOST_ELEMENTS_PER_SAMPLE for t in (point.x, *point.v))
    if not (library() and fits and is_stock(problem) and all(map(is_plain, tensors))):
        return None
    known = Description(problem, point.x, point.v)
    applies = known.terms or (known.spec.f.name and not problem.terms)
    return NativeForm(method, prepared, known, point) if applies else None


class NativeForm(TensorForm):
    """Updates the iterate in place, so its tensors must be contiguous and the solver's own."""

    def __init__(
        self, method: Method, problem: Problem, known: Description, point: Iterate
    ) -> None:
        super().__init__(method, problem)
        self.known, self.spec, self.terms = known, known.spec, known.terms
        self.other_terms = [i for i in range(len(point.v)) if i not in self.terms]
        self.other_proxes = [i for i, term in self.terms.items() if not term.g.name]
        is_whole = self.spec.f.name and not (self.other_terms or self.other_proxes)
        self.name = "native" if is_whole else "mixed"
        self.spec.is_dr1 = bool(point.extra)
        self.lent: dict[tuple[int, str], Tensor] = {}
        self.x_bar = self._lend(self.spec, "x_bar", empty_like(point.x))
        if self.spec.is_dr1:
            self.w = self._lend(self.spec, "w", empty_like(point.x))
            for i, term in self.terms.items():
                if term.op.name == b"Blur" and not term.op.is_self_adjoint:
                    self._lend(term, "image", empty_like(point.v[i]))

    def for_problem(self, problem: Problem, point: Iterate) -> TensorForm:
        known = Description(problem, point.x, point.v)
        return NativeForm(self.method, problem.prepare(point.x), known, point)

    def step(self, point: Iterate, c: Coefficients) -> tuple[Iterate, Answer]:
        return self._step(point, c, with_answer=True)

    def advance(self, point: Iterate, c: Coefficients, steps: int) -> Iterate:
        if self.name == "mixed":
            for _ in range(steps):
                point = self._step(point, c, with_answer=False)[0]
            return point
        self._bind(point, c)
        most = max(_MOST_ELEMENTS_PER_CALL // point.x.numel(), 1)
        for done in range(0, steps, most):
            call("torchdr_run", self.spec, _ALL_SWEEPS, min(most, steps - done))
        return point

    def norms_of(self, answer: Answer) -> Tensor:
        if self.other_terms:
            return super().norms_of(answer)
        squares = answer.x.new_empty(len(answer.x), 1 + len(self.terms), 4, dtype=torch.float64)
        specs, calls = (self.spec, *self.terms.values()), (answer.primal, *answer.duals)
        for spec, each in zip(specs, calls, strict=True):
            spec.argument, spec.result = each.argument.data_ptr(), each.result.data_ptr()
        call("torchdr_measure", self.spec, squares.data_ptr())
        return squares.sqrt().to(answer.x.dtype)

    def _step(self, point: Iterate, c: Coefficients, with_answer: bool) -> tuple[Iterate, Answer]:
        """One step. Without `with_answer`, the engine's own resolvents are None in the answer."""
        method: Any = self.method
        spec, problem, sweeps = self.spec, self.problem, _ALL_SWEEPS
        point = self._flushed(point) if self.other_terms else point
        self._bind(point, c)
        v, splits = list(point.v), [None] * len(point.v)
        duals: list[Any] = [None] * len(v)
        for i, term in self.terms.items():
            duals[i] = _room(term, term.g, v[i], c.sigma[i], with_answer)
        p1 = _room(spec, spec.f, point.x, c.tau, with_answer)

        if not spec.is_dr1:
            self._lend_other_adjoints(v)
        if not spec.f.name:
            sweeps = self._run(sweeps, PRIMAL_PROX)
            p1 = _dense(resolve_f_at(problem, point, p1.argument, c))
            spec.result = p1.result.data_ptr()
        if self.other_terms or self.other_proxes:
            sweeps = self._run(sweeps, PRIMAL_PROX | EXTRAPOLATE | DUALS)
        for i in self.other_proxes:
            duals[i] = _dense(resolve_g_at(problem, i, point, duals[i].argument, c))
            v[i].lerp_(duals[i].result, c.relaxation)
        for i in self.other_terms:
            duals[i], splits[i] = method.dual(problem, i, point, self.x_bar, c)
            v[i] = v[i].lerp(duals[i].result, c.relaxation)
        if spec.is_dr1 and self.other_terms:
            self._lend_other_adjoints(v)
            sweeps = self._run(sweeps, ADJOINT)
            for i in self.other_terms:  # x_bar now holds the change of x.
                change, splits[i] = method.couple(
                    problem, i, point, duals[i], self.w, self.x_bar, c
                )
                self.x_bar.copy_(change)
        self._run(sweeps, _ALL_SWEEPS)

        answer = Answer(p1, tuple(duals), tuple(splits))
        y = tuple(relaxed(old, new, c) for old, new in zip(point.y, splits, strict=True))
        return point._replace(v=tuple(v), y=y, warm=answer.warm_starts()), answer

    def _run(self, pending: int, wanted: int) -> int:
        """Run those of the pending sweeps that are wanted, and return the rest."""
        call("torchdr_run", self.spec, pending & wanted, 1)
        return pending & ~wanted

    def _bind(self, point: Iterate, c: Coefficients) -> None:
        spec = self.spec
        spec.x, spec.tau, spec.relaxation = point.x.data_ptr(), c.tau.data_ptr(), c.relaxation
        spec.argument = spec.result = None
        if spec.is_dr1:
            spec.u, spec.adjoint_sum = (each.data_ptr() for each in point.extra)
        for i, term in self.terms.items():
            term.v, term.sigma = point.v[i].data_ptr(), c.sigma[i].data_ptr()
            term.argument = term.result = None

    def _lend_other_adjoints(self, v: list[Tensor]) -> None:
        if self.other_terms:
            total = torch.zeros_like(self.x_bar)
            for i in self.other_terms:
                total += self.problem.terms[i].operator.adjoint(v[i], total.shape)
            self._lend(self.spec, "other_adjoints", total)

    def _lend(self, spec: Any, field: str, tensor: Tensor) -> Tensor:
        """Point a field at a tensor, which then lives until the field gets another."""
        setattr(spec, field, tensor.data_ptr())
        self.lent[id(spec), field] = tensor
        return tensor


def _room(spec: Any, function: Any, like: Tensor, step: Tensor, wanted: bool) -> Any:
    """New tensors that the engine fills with a prox's argument and, if it knows it, its result."""
    if function.name and not wanted:
        return None
    argument, result = empty_like(like), empty_like(like) if function.name else like
    spec.argument, spec.result = argument.data_ptr(), result.data_ptr() if function.name else None
    return Resolved(argument, result, step, None)


def _dense(resolved: Resolved) -> Resolved:
    """A user's prox may return any dtype, strides or shape that broadcasts."""
    result = resolved.result.to(resolved.argument).expand_as(resolved.argument)
    return resolved._replace(result=result.contiguous())
