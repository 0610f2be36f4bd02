"""Running DR1 and DR2 as a backend's sweeps, with tensor ops for the parts that it lacks."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchdr.backends.description import Division, divide
from torchdr.backends.interface import (
    ADJOINT,
    ALL_SWEEPS,
    DUALS,
    EXTRAPOLATE,
    PRIMAL_PROX,
    Arrays,
    Backend,
)
from torchdr.backends.memory import empty_like
from torchdr.core.component import ComponentList, is_stock
from torchdr.core.trees import copied
from torchdr.operators.base import LinearOperator, Shape
from torchdr.problem import Problem
from torchdr.solvers.forms.tensor import TensorForm
from torchdr.solvers.method import Method, relaxed
from torchdr.solvers.resolvents import resolve_f_at, resolve_g_at
from torchdr.solvers.types import Answer, Coefficients, Iterate, Resolved


class SweepForm(TensorForm):
    """Updates the iterate in place, so its tensors must be contiguous and the solver's own."""

    def __init__(
        self, method: Method, backend: Backend, prepared: Problem, parts: Division
    ) -> None:
        self.backend, self.parts, x = backend, parts, parts.main.like
        self.inside = parts.main.terms
        self.outside = [i for i in range(len(prepared.terms)) if i not in self.inside]
        terms = list(prepared.terms)
        for i in self.outside:
            operator = backend.outside(_isolated(terms[i].operator), x)
            terms[i] = terms[i]._replace(operator=operator)
        super().__init__(method, prepared._replace(terms=ComponentList(terms)))
        self.other_proxes = [i for i, term in self.inside.items() if term.g is None]
        self.is_whole = parts.main.f is not None and not (self.outside or self.other_proxes)
        self.name = backend.name if self.is_whole else backend.mixed_name
        self.is_dr1 = hasattr(method, "couple")
        self.main = backend.sweeper(parts.main, self.is_dr1)
        self.duals = {i: backend.sweeper(each, False) for i, each in parts.duals.items()}
        self.x_bar, self.w = empty_like(x), empty_like(x) if self.is_dr1 else None
        self.c: Coefficients | None = None

    def for_problem(self, problem: Problem, point: Iterate) -> TensorForm:
        prepared = problem.prepare(point.x)
        parts = divide(problem, prepared, point.x, point.v, self.backend)
        return SweepForm(self.method, self.backend, prepared, parts)

    def step(self, point: Iterate, c: Coefficients) -> tuple[Iterate, Answer]:
        return self._step(point, c, with_answer=True)

    def advance(self, point: Iterate, c: Coefficients, steps: int) -> Iterate:
        if self.is_whole and steps:
            self.main.run(ALL_SWEEPS, self._arrays(point, c), steps)
            return point
        for _ in range(steps):
            point = self._step(point, c, with_answer=False)[0]
        return point

    def norms_of(self, answer: Answer) -> Tensor:
        if not self.is_whole:  # A user's prox may have kept these tensors.
            return super().norms_of(answer)
        arrays = Arrays(self.x_bar)
        for key, call in ((None, answer.primal), *enumerate(answer.duals)):
            arrays.arguments[key], arrays.results[key] = call.argument, call.result
        return self.main.norms(arrays)

    def _own(self, point: Iterate) -> Iterate:
        return copied(point)

    def _step(self, point: Iterate, c: Coefficients, with_answer: bool) -> tuple[Iterate, Answer]:
        """One step. Without `with_answer`, the backend's own resolvents are None in the answer."""
        method: Any = self.method
        problem, pending, knows_f = self.problem, ALL_SWEEPS, self.parts.main.f is not None
        if len(self.duals) < len(self.outside) or self.other_proxes:
            point = self._flushed(point)
        arrays, v, splits = self._arrays(point, c), list(point.v), [None] * len(point.v)

        def run(wanted: int) -> None:
            nonlocal pending
            if pending & wanted:
                self.main.run(pending & wanted, arrays)
            pending &= ~wanted

        p1 = _room(arrays, None, point.x, c.tau, knows_f, with_answer)
        duals: list[Any] = [None] * len(v)
        for i, term in self.inside.items():
            duals[i] = _room(arrays, i, v[i], c.sigma[i], term.g is not None, with_answer)
        if not self.is_dr1:
            arrays.other_adjoints = self._other_adjoints(v)
        if not knows_f:
            run(PRIMAL_PROX)
            p1 = resolve_f_at(problem, point, arrays.arguments.pop(None), c)
            # A user's prox may return any dtype, strides or shape that broadcasts, and may keep it.
            arrays.results[None] = empty_like(point.x).copy_(p1.result)
            p1 = p1._replace(result=arrays.results[None])
        if self.outside or self.other_proxes:
            run(PRIMAL_PROX | EXTRAPOLATE | DUALS)
        for i in self.other_proxes:
            dual = resolve_g_at(problem, i, point, arrays.arguments.pop(i), c)
            duals[i] = dual._replace(result=dual.result.to(v[i]).expand_as(v[i]))
            v[i].lerp_(duals[i].result, c.relaxation)
        for i in self.outside:
            if i in self.duals:
                image = problem.terms[i].operator(arrays.x_bar).to(v[i].dtype).contiguous()
                own = Arrays(image, v=v)
                duals[i] = _room(own, i, v[i], c.sigma[i], True, with_answer)
                self.duals[i].run(DUALS, own)
            else:
                duals[i], splits[i] = method.dual(problem, i, point, arrays.x_bar.clone(), c)
                v[i] = v[i].lerp(duals[i].result, c.relaxation)
        if self.is_dr1 and self.outside:
            arrays.other_adjoints = self._other_adjoints(v)
            run(ADJOINT)
            for i in self.outside:  # x_bar now holds the change of x.
                change, splits[i] = method.couple(
                    problem, i, point, duals[i], self.w, arrays.x_bar, c
                )
                arrays.x_bar = change.to(point.x.dtype).contiguous()
        run(ALL_SWEEPS)

        answer = Answer(p1, tuple(duals), tuple(splits))
        y = tuple(relaxed(old, new, c) for old, new in zip(point.y, splits, strict=True))
        return point._replace(v=tuple(v), y=y, warm=answer.warm_starts()), answer

    def _arrays(self, point: Iterate, c: Coefficients) -> Arrays:
        if c is not self.c:
            self.c = c
            for sweeper in (self.main, *self.duals.values()):
                sweeper.set_steps(c.tau, c.sigma, c.relaxation)
        u, adjoint_sum = point.extra or (None, None)
        return Arrays(self.x_bar, point.x, point.v, u, adjoint_sum, self.w)

    def _other_adjoints(self, v: list[Tensor]) -> Tensor | None:
        shape, terms = self.x_bar.shape, self.problem.terms
        parts = [terms[i].operator.adjoint(v[i], shape) for i in self.outside]
        if not parts:
            return None
        return functools.reduce(torch.add, parts).to(self.x_bar.dtype).expand(shape).contiguous()


def _room(
    arrays: Arrays, key: int | None, like: Tensor, step: Tensor, is_known: bool, wanted: bool
) -> Any:
    """New tensors that a sweep fills with a prox's argument and, if it knows it, its result."""
    if is_known and not wanted:
        return None
    arrays.arguments[key] = argument = empty_like(like)
    if not is_known:
        return None
    arrays.results[key] = result = empty_like(like)
    return Resolved(argument, result, step, None)


def _isolated(operator: LinearOperator) -> LinearOperator:
    return operator if all(map(is_stock, operator.modules())) else _Isolated(operator)


class _Isolated(LinearOperator):
    """A user's operator may keep what it takes or returns, so it shares no tensor with a sweep."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = copied(self.operator(x.clone()))
        return result

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return copied(self.operator.adjoint(y.clone(), shape))

    def gram(self, x: Tensor) -> Tensor:
        return self.operator.gram(x.clone())

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound_for(x)
