"""The one route of all members: small ones in batches, and large ones tile by tile."""

import functools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchdr.batch.journal import Journal, Step
from torchdr.batch.members import Input, Member, Placed, everywhere
from torchdr.batch.outcome import Outcome, failure_of
from torchdr.batch.processors.base import Work
from torchdr.batch.staging import BATCH_SAMPLES, Staged, overlapped
from torchdr.batch.tiled import Tiles
from torchdr.core.distributed import Team
from torchdr.core.progress import Advance, share_of
from torchdr.files.picture import Picture


class _Task(NamedTuple):
    name: str
    member: Member
    work: Work


class _Batch(NamedTuple):
    """Some tasks that have been read."""

    to_solve: list[tuple[_Task, Picture]]
    to_copy: list[tuple[_Task, Picture]]
    staged: Staged | None
    results: Sequence[tuple[Tensor, Outcome]] = ()


class Route:
    """Call `solve` and then `outcomes`, in all the workers. `prefetch` may come first.

    Only `solve` uses the device, so the others may be called from other threads.
    """

    def __init__(
        self, members: Sequence[Member], workers: Team, journal: Journal | None = None
    ) -> None:
        self.members, self.workers, self.journal = members, workers, journal or Journal()
        self.errors: dict[Input, str] = {}
        self.seconds: dict[Input, float] = defaultdict(float)
        self.large: list[_Task] = []
        self.groups: dict[Hashable, list[_Task]] = defaultdict(list)
        self.prefetched: _Batch | None = None
        self.store_last: Callable[[], object] = lambda: None
        for number, member in enumerate(members):
            self._attempt(member.owner, self._sort, str(number), member)
        batches = []
        for tasks in self.groups.values():
            samples = tasks[0].member.channels * math.prod(tasks[0].member.layout.sides)
            size = max(BATCH_SAMPLES[workers.device.type] // samples, 1)
            batches += [tasks[first : first + size] for first in range(0, len(tasks), size)]
        self.batches = batches[workers.rank :: workers.size]

    def prefetch(self) -> None:
        if self.batches:
            self.prefetched = self._load(self.batches[0])

    def solve(self, advance: Advance) -> None:
        advance = share_of(advance, 1 / max(len(self.members), 1))
        for task in self.large:
            started = time.perf_counter()
            self._attempt(task.member.owner, self._in_tiles, task, advance)
            self.seconds[task.member.owner] += time.perf_counter() - started

        def solve_own() -> None:
            solve = functools.partial(self._solve, share_of(advance, self.workers.size))
            self.store_last = overlapped(self.batches, self._load, solve, self._store)

        self.workers.results(solve_own)

    def outcomes(self) -> list[Outcome]:
        """One for each member."""

        def own() -> list[Outcome | None]:
            self.store_last()
            self.store_last = lambda: None
            found: list[Outcome | None] = []
            for number, member in enumerate(self.members):
                error, step = self.errors.get(member.owner), self.journal.done.get(str(number))
                found.append(Outcome(error=error) if error else step and step.outcome)
            return found

        return [
            max(filter(None, each), key=lambda outcome: bool(outcome.error))
            for each in zip(*self.workers.results(own), strict=True)
        ]

    def _attempt(self, owner: Input, work: Callable[..., object], *arguments: object) -> None:
        if owner not in self.errors and (cause := failure_of(work, *arguments)):
            self.errors.setdefault(owner, cause)

    def _sort(self, name: str, member: Member) -> None:
        task = _Task(name, member, member.owner.recipe.work_for(member.layout))
        if task.work.is_tiled(self.workers.device):
            self.large.append(task)
        else:
            kind = member.layout.sides, member.channels, member.dtype, task.work.kind
            self.groups[kind].append(task)

    def _load(self, tasks: list[_Task]) -> _Batch:
        if self.prefetched:
            batch, self.prefetched = self.prefetched, None
            return batch
        batch = _Batch([], [], None)

        def read(task: _Task) -> None:
            picture = task.member.read(everywhere(task.member.layout.sides))
            is_copied = task.work.copied or task.member.is_blank(picture)
            (batch.to_copy if is_copied else batch.to_solve).append((task, picture))

        def stage() -> None:
            nonlocal batch
            member, pictures = tasks[0].member, [picture for _, picture in batch.to_solve]
            shape = (member.channels, *member.layout.sides)
            batch = batch._replace(staged=Staged.of(pictures, shape, self.workers.device))

        for task in (each for each in tasks if each.name not in self.journal.done):
            self._attempt(task.member.owner, read, task)
        if batch.to_solve and (cause := failure_of(stage)):
            self.errors |= {task.member.owner: cause for task, _ in batch.to_solve}
            return _Batch([], [], None)
        return batch

    def _solve(self, advance: Advance, tasks: list[_Task], batch: _Batch) -> _Batch:
        advance(len(tasks) - len(batch.to_solve))
        if batch.staged is None:
            return batch
        started, own = time.perf_counter(), [task for task, _ in batch.to_solve]
        results: list[tuple[Tensor, Outcome]] = []

        def run(staged: Staged) -> None:
            works, share = [each.work for each in own], share_of(advance, len(own))
            images, outcomes = works[0].run(works, *staged.on(self.workers.device), share)
            results.extend(zip(images.cpu(), outcomes, strict=True))

        cause = failure_of(run, batch.staged)
        for task in own:
            self.seconds[task.member.owner] += (time.perf_counter() - started) / len(own)
        if not cause:
            return batch._replace(staged=None, results=results)
        batch = _Batch([], batch.to_copy, None, results)
        if len(own) == 1:
            self.errors.setdefault(own[0].member.owner, cause)
            return batch
        # One bad image must not cost its batch, and one alone may fit in memory.
        for task in own:
            single = self._solve(advance, [task], self._load([task]))
            batch.to_solve.extend(single.to_solve)
            results.extend(single.results)
        return batch

    def _store(self, tasks: list[_Task], batch: _Batch) -> None:
        steps: dict[str, Step] = {}

        def store(task: _Task, old: Picture, result: Tensor, outcome: Outcome) -> None:
            stored = task.member.store(old, Placed.whole(result), outcome.has_point_sources)
            steps[task.name] = Step(_with_storing(outcome, stored))

        def copy(task: _Task, old: Picture) -> None:
            stored = task.member.copy(old, everywhere(task.member.layout.sides))
            steps[task.name] = Step(_with_storing(task.work.copied or Outcome(), stored))

        for (task, old), result in zip(batch.to_solve, batch.results, strict=True):
            self._attempt(task.member.owner, store, task, old, *result)
        for task, old in batch.to_copy:
            self._attempt(task.member.owner, copy, task, old)
        self.journal.add(steps)

    def _in_tiles(self, task: _Task, advance: Advance) -> None:
        """The workers share its tiles."""
        if all(self._gathered(lambda: [task.name in self.journal.done])):
            advance(1)
            return
        tiled = task.work.in_tiles(task.member.channels, self.workers.device)
        tiles = Tiles(task.name, task.member, tiled, self.workers, self.journal)
        if tiled.needs_survey:
            surveys = dict(self._gathered(tiles.survey_own))
            self._gathered(lambda: tiles.plan([surveys[k] for k in range(len(surveys))]))
        steps: list[Step] = self._gathered(lambda: tiles.solve_own(advance))
        stored = Outcome.joined(each.outcome for each in steps)
        outcome = Outcome() if stored.is_blank else tiled.outcome([each.tally for each in steps])
        self.journal.add({task.name: Step(_with_storing(outcome, stored))})

    def _gathered(self, work: Callable[[], Sequence[Any]]) -> list[Any]:
        """The results of all workers. A failure in one is one in all."""

        def guarded() -> list[Any]:
            results: list[Any] = []
            if cause := failure_of(lambda: results.extend(work())):
                raise ValueError(cause)
            return results

        return [result for each in self.workers.results(guarded) for result in each]


def _with_storing(outcome: Outcome, stored: Outcome) -> Outcome:
    return replace(
        outcome, clipped=stored.clipped, is_unchanged=stored.is_unchanged, is_blank=stored.is_blank
    )
