"""A problem after its rewritings, and the way back for states, answers and callbacks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdr.core.batch import at_least_single, in_precision_of
from torchdr.core.checks import check_data, readable
from torchdr.core.trees import map_tensors
from torchdr.problem import Problem
from torchdr.problem.pairs import Pairing
from torchdr.problem.rewriting import Duals, Rewriting, Scales
from torchdr.problem.shapes import label_duals
from torchdr.problem.statement import Unknowns
from torchdr.problem.unknowns import Joining, find_units
from torchdr.solvers.types import Callback, Iterate, Progress, Solution, State


class Rewritten:
    """One problem, or one for each layer, with a start `x` that is one tensor."""

    def __init__(
        self,
        problems: Sequence[Problem],
        x0: Unknowns,
        may_rescale: bool = False,
        allow_sync: bool = False,
    ) -> None:
        """With `allow_sync`, the values of `x0` are checked even if they are on a device."""
        self.problems, self.x0 = list(problems), x0
        self.rewritings: list[Rewriting] = []
        self._prepared: list[Problem] = []
        self.x: Any = _checked_start(problems[0], x0, allow_sync)
        if isinstance(self.x, tuple):
            units = find_units(problems[0], self.x) if may_rescale and readable(self.x[0]) else None
            self.apply(Joining(self.x, len(problems[0].terms), units))

    @property
    def prepared(self) -> list[Problem]:
        if not self._prepared:
            x = self.x.detach()
            self._prepared = for_each_distinct(self.problems, lambda p, known: p.prepare(x, known))
        return self._prepared

    def apply(self, rewriting: Rewriting | None) -> None:
        if rewriting is not None:
            self.problems = for_each_distinct(self.problems, lambda p, _: rewriting.problem(p))
            self.x = rewriting.start(self.x)
            self.rewritings.append(rewriting)
            self._prepared = self.problems if rewriting.prepares else []

    def make_real(self) -> None:
        self.apply(Pairing.of(self.prepared[0], self.x))

    def primal(self, x: Tensor) -> Any:
        """The user's x, in the dtype of x0."""
        for rewriting in reversed(self.rewritings):
            x = rewriting.primal(x)
        if isinstance(self.x0, Tensor):
            return in_precision_of(self.x0, x)
        return tuple(map(in_precision_of, self.x0, x))

    def answer(self, x: Tensor, v: Duals) -> tuple[Any, Duals]:
        for rewriting in reversed(self.rewritings):
            v = rewriting.duals(v)
        like = self.x0 if isinstance(self.x0, Tensor) else self.x0[0]
        x, v = self.primal(x), tuple(in_precision_of(like, each) for each in v)
        label_duals(v, x)
        return x, v

    def solution(self, found: Solution, notes: Sequence[str] = ()) -> Solution:
        """A complex problem's state stays real, and several unknowns stay joined in it."""
        state, all_scales = found.state, self.scales()
        for scales in reversed(all_scales):
            state = _in_units(state, scales)
        notes = (*(each.note for each in self.rewritings if each.note), *notes)
        state = State(*state[:6], bool(all_scales), notes)  # Torch 2.11 cannot trace `_replace`.
        x, v = self.answer(found.x, found.v)
        return Solution(x, v, *found[2:6], state, tuple(map(self.primal, found.layers)))

    def state(self, state: State) -> State:
        """A user's state, whose shapes have been checked, in the new units."""
        for scales in self.scales():
            state = map_tensors(lambda t: t.to(self.x.device), state)
            state = _in_units(state, map_tensors(torch.reciprocal, scales))
        return state

    def callback(self, callback: Callback | None) -> Callback | None:
        if callback is None:
            return None
        return lambda seen: callback(Progress(seen.iteration, *self.answer(seen.x, seen.v)))

    def scales(self) -> list[Scales]:
        return [each.scales for each in self.rewritings if each.scales is not None]


def for_each_distinct(problems: list[Problem], compute: Callable[[Problem, Any], Any]) -> list[Any]:
    """`compute` also gets a dictionary, in which it keeps what it found for each operator."""
    known: dict[object, object] = {}
    results = [compute(problems[0], known)]
    for k in range(1, len(problems)):
        is_same = problems[k] is problems[k - 1]
        results.append(results[-1] if is_same else compute(problems[k], known))
    return results


def _checked_start(
    problem: Problem, x0: Unknowns, allow_sync: bool, name: str = "x0"
) -> Tensor | tuple[Tensor, ...]:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    if isinstance(x0, list | tuple) and x0 and name == "x0" and isinstance(x0[0], Tensor):
        parts: list[Any] = [
            _checked_start(problem, x, allow_sync, f"x0[{j}]") for j, x in enumerate(x0)
        ]
        kinds = [(len(x), x.real.dtype, x.device) for x in parts]
        if odd := [j for j, kind in enumerate(kinds) if kind != kinds[0]]:
            raise ValueError(
                "the unknowns must share their batch size, precision and device, but unknown 0 has "
                f"{kinds[0]} and unknown {odd[0]} has {kinds[odd[0]]}"
            )
        return tuple(parts)
    check_data(name, x0, allow_complex=True, allow_sync=allow_sync)
    assert isinstance(x0, Tensor)
    if x0.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(x0.shape)}, but needs the batch in dimension 0; "
            f"use {name}[None]"
        )
    return at_least_single(x0).contiguous()


def _in_units(state: State, scales: Scales) -> State:
    columns, rows = scales

    def converted(point: Iterate) -> Iterate:
        x, v = point.x * columns, map_tensors(torch.mul, point.v, rows)
        y = map_tensors(torch.div, point.y, rows)
        extra = point.extra and (point.extra[0] * columns, point.extra[1] / columns)
        return Iterate(x, v, y, point.warm, extra)

    anchor = state.anchor._replace(
        position=map_tensors(torch.mul, state.anchor.position, (columns, *rows)),
        mean=state.anchor.mean and converted(state.anchor.mean),
    )
    return state._replace(point=converted(state.point), anchor=anchor)
