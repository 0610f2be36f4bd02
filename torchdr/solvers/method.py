"""What defines a primal-dual method: its step condition, its start and its step."""

from typing import Any, ClassVar

from torch import Tensor

from torchdr.backends.interface import Sweep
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
    product_on_graph: ClassVar[float]
    """τσ with `splitting="graph"`, where the one operator is the identity."""
    sweeps: ClassVar[tuple[Sweep, ...]] = ()
    """The passes in which a backend takes a step, in order."""
    swept_step: ClassVar[object] = None
    """The step that they add up to. A subclass's own step runs as tensor ops."""

    @classmethod
    def bound_for(cls, problem: Problem) -> float:
        """What τΣσᵢ‖Lᵢ‖² must stay below."""
        return cls.bound if problem.has_infconv else cls.bound_without_infconv

    @staticmethod
    def outline(problem: Problem, x0: Tensor) -> Iterate:
        """An iterate whose duals have the right shapes, but no memory of their own."""
        v = tuple(term.dual_like(x0) for term in problem.terms)
        y = tuple(None if t.infconv is None else d for t, d in zip(problem.terms, v, strict=True))
        return Iterate(x0, v, y, (None,) * (1 + 2 * len(v)))

    @classmethod
    def init(cls, problem: Problem, x0: Tensor) -> Iterate:
        """The paper's start: x₀, with every dual at zero."""
        point = cls.outline(problem, x0)
        v, y = map_tensors(lambda t: t.new_zeros(t.shape), (point.v, point.y))
        return point._replace(v=v, y=y)

    @classmethod
    def resume(cls, problem: Problem, point: Iterate) -> Iterate:
        """An iterate from any method or problem of the same shapes, made fit for this one."""
        return point._replace(extra=())

    @classmethod
    def start(cls, problem: Problem, x: Tensor, state: State | None) -> Iterate:
        if state is None:
            return cls.init(problem, x)
        cls.check_state(problem, x, state)
        return cls.resume(problem, map_tensors(lambda t: in_precision_of(x, t), state.point))

    @classmethod
    def check_state(cls, problem: Problem, x: Tensor, state: State) -> None:
        if not isinstance(state, State):
            raise TypeError(f"state must be a solution's .state, not {type(state).__name__}")
        if (found := _shapes(state.point)) != (wanted := _shapes(cls.outline(problem, x))):
            raise ValueError(f"state has shapes {found}, but this problem needs {wanted}")

    @staticmethod
    def step(problem: Problem, point: Iterate, c: Coefficients) -> tuple[Iterate, Answer]:
        """One iteration, as a pure function: the next iterate, and this iteration's answer."""
        raise NotImplementedError

    @staticmethod
    def dual(
        problem: Problem, i: int, point: Iterate, x_bar: Tensor, c: Coefficients
    ) -> tuple[Resolved, Resolved | None]:
        """`Sweep.DUALS` as tensor ops, for a term that a backend lacks."""
        raise NotImplementedError


def relaxed(old: Tensor | None, new: Resolved | None, c: Coefficients) -> Any:
    """old + λ(new − old), or None for a split that a term lacks."""
    if old is None or new is None:
        return None
    if new.relaxed is not None:
        return new.relaxed
    return old.lerp(new.result, for_each_sample(c.relaxation, old))


def for_each_sample(relaxation: Tensor, like: Tensor) -> Tensor:
    """It is one number, or shaped for x, which may have other dimensions than a dual."""
    return relaxation.view(-1, *[1] * (like.ndim - 1)) if relaxation.ndim else relaxation


def _shapes(point: Iterate) -> list[tuple[int, ...]]:
    return [tuple(t.shape) for t in (point.x, *point.v, *point.y) if t is not None]
