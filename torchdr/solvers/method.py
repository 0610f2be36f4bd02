"""What defines a primal-dual method: its step condition, its start and its step."""

from typing import ClassVar

import torch
from torch import Tensor

from torchdr.core.batch import in_precision_of
from torchdr.core.trees import map_tensors
from torchdr.problem import Problem
from torchdr.solvers.types import Answer, Coefficients, Iterate, Resolved, State


class Method:
    bound: ClassVar[float]
    bound_without_infconv: ClassVar[float]
    automatic_fill: ClassVar[float] = 0.975
    """How much of the bound automatic steps use."""
    spare_fill: ClassVar[float] = 0.0
    """How much more they use while progress is slow and steady."""
    engine_step: ClassVar[object] = None
    """The step that the native engine reproduces. A subclass's own step runs as tensor ops."""

    @classmethod
    def bound_for(cls, problem: Problem) -> float:
        """What τΣσᵢ‖Lᵢ‖² must stay below."""
        return cls.bound if problem.has_infconv else cls.bound_without_infconv

    @classmethod
    def init(cls, problem: Problem, x0: Tensor) -> Iterate:
        """The paper's start: x₀, with every dual at zero."""
        v = tuple(term.zero_dual(x0) for term in problem.terms)
        y = tuple(
            None if t.infconv is None else torch.zeros_like(d)
            for t, d in zip(problem.terms, v, strict=True)
        )
        return Iterate(x0, v, y, (None,) * (1 + 2 * len(v)))

    @classmethod
    def resume(cls, problem: Problem, point: Iterate) -> Iterate:
        """An iterate from any method or problem of the same shapes, made fit for this one."""
        return point._replace(extra=())

    @classmethod
    def start(cls, problem: Problem, x: Tensor, state: State | None) -> Iterate:
        point = cls.init(problem, x)
        if state is None:
            return point
        if not isinstance(state, State):
            raise TypeError(f"state must be a solution's .state, not {type(state).__name__}")
        if (found := _shapes(state.point)) != (wanted := _shapes(point)):
            raise ValueError(f"state has shapes {found}, but this problem needs {wanted}")
        return cls.resume(problem, map_tensors(lambda t: in_precision_of(x, t), state.point))

    @staticmethod
    def step(problem: Problem, point: Iterate, c: Coefficients) -> tuple[Iterate, Answer]:
        """One iteration, as a pure function: the next iterate, and this iteration's answer."""
        raise NotImplementedError


def relaxed(old: Tensor | None, new: Resolved | None, c: Coefficients) -> Tensor | None:
    """old + λ(new − old), for a split that a term may lack."""
    return None if old is None or new is None else old.lerp(new.result, c.relaxation)


def _shapes(point: Iterate) -> list[tuple[int, ...]]:
    return [tuple(t.shape) for t in (point.x, *point.v, *point.y) if t is not None]
