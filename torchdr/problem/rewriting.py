"""Rewriting a problem as another that the methods can take, or that they solve sooner."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchdr.problem.statement import Problem

Duals = tuple[Tensor, ...]


class Scales(NamedTuple):
    """The change of variables x = columns ⊙ x̃ and vᵢ = rowsᵢ ⊙ ṽᵢ."""

    columns: Tensor
    rows: tuple[Tensor, ...]


class Rewriting:
    """A map from a problem to a problem, with the map that brings the answer back."""

    note: str | None = None
    """If it rests on a guess: what was done, and how to turn it off."""
    scales: Scales | None = None
    """If it changes units. A solver's state is converted, so that it holds without them too."""
    prepares = False
    """Whether the new problem is prepared already."""

    def problem(self, problem: Problem) -> Problem:
        raise NotImplementedError

    def start(self, x: Any) -> Tensor:
        """The new problem's start, for this start of the old one."""
        result: Tensor = x
        return result

    def primal(self, x: Tensor) -> Any:
        """The old problem's x, for the new one's."""
        return x

    def duals(self, v: Sequence[Tensor]) -> Duals:
        """The old problem's duals, for the new one's."""
        return tuple(v)
