"""The values that steps, the loop and users pass to each other. All are immutable."""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchdr.problem import Problem

Tree = TypeVar("Tree")


class Steps(NamedTuple):
    """τ, the σᵢ along the last dimension, and λ."""

    tau: Tensor
    sigma: Tensor
    relaxation: Tensor


class Coefficients(NamedTuple):
    """The numbers of one step, each shaped to multiply the tensor that it meets."""

    tau: Tensor
    sigma: tuple[Tensor, ...]
    gamma: tuple[Tensor, ...]
    relaxation: Tensor
    tolerance: Tensor


class Point(NamedTuple):
    """What one step hands to the next. At a solution, it does not depend on the steps."""

    x: Tensor
    v: tuple[Tensor, ...]
    y: tuple[Tensor | None, ...]
    """For each infimal convolution, the part of Lx − r that falls to l."""
    warm: tuple[Tensor | None, ...]
    """Warm starts of inexact resolvents: that of f, then those of each g, then of each l."""
    extra: tuple[Tensor, ...] = ()
    """What only one method needs."""


class Resolved(NamedTuple):
    """One call of a resolvent, from which (argument − result) / step ∈ A(result) follows."""

    argument: Tensor
    result: Tensor
    step: Tensor
    warm: Tensor | None

    def image(self) -> Tensor:
        return (self.argument - self.result) / self.step


class Answer(NamedTuple):
    """The resolvents of one step: of f, of each g⁻¹, and of each l."""

    primal: Resolved
    duals: tuple[Resolved, ...]
    splits: tuple[Resolved | None, ...]

    @property
    def x(self) -> Tensor:
        return self.primal.result

    @property
    def v(self) -> tuple[Tensor, ...]:
        return tuple(dual.result for dual in self.duals)

    @property
    def warm(self) -> tuple[Tensor | None, ...]:
        calls = (self.primal, *self.duals, *self.splits)
        return tuple(None if call is None else call.warm for call in calls)


Step = Callable[[Problem, Point, Coefficients], tuple[Point, Answer]]


class Stretch(NamedTuple):
    """What automatic steps remember of the iterations since they last changed."""

    anchor: tuple[Tensor, ...]
    """The x and vᵢ at its start."""
    mean: Point | None = None
    points: int = 0


class State(NamedTuple):
    """All that a solver needs to go on from where a run ended."""

    point: Point
    steps: Steps
    iteration: int
    stretch: Stretch


class Status(IntEnum):
    """Why a sample stopped."""

    CONVERGED = 0
    MAX_ITER = 1
    NON_FINITE = 2
    STOPPED = 3


class Solution(NamedTuple):
    """The primal and dual answers. `status`, `converged`, `iterations` and `residual` are (B,)."""

    x: Tensor
    v: tuple[Tensor, ...]
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    status: Tensor
    state: State
    layers: tuple[Tensor, ...] = ()
    """The x of every layer of an unrolled network, if asked for."""


class Progress(NamedTuple):
    """What a callback sees. `iteration` is the paper's k, counted from 0."""

    iteration: int
    x: Tensor
    v: tuple[Tensor, ...]


class ConvergenceWarning(UserWarning):
    """A result is not as accurate as was asked."""


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the tensors of nested tuples, and keep their other members."""
    return tree_map(lambda a, *b: function(a, *b) if isinstance(a, Tensor) else a, tree, *others)


def copied(tree: Tree) -> Tree:
    return map_tensors(lambda t: t.clone(memory_format=torch.contiguous_format), tree)


def assign(targets: Sequence[Any], sources: Sequence[Any]) -> None:
    for target, source in zip(tensors_of(targets), tensors_of(sources), strict=True):
        target.copy_(source)


def tensors_of(tree: Sequence[Any]) -> list[Tensor]:
    """This and `filled` may run at every step, where torch's pytrees are ten times slower."""
    found = []
    for member in tree:
        if isinstance(member, tuple):
            found += tensors_of(member)
        elif member is not None:
            found.append(member)
    return found


def filled(like: tuple[Any, ...], tensors: Iterator[Tensor]) -> Any:
    """`like`, with its tensors replaced in order."""
    members = [
        filled(m, tensors) if isinstance(m, tuple) else m if m is None else next(tensors)
        for m in like
    ]
    return tuple.__new__(type(like), members)
