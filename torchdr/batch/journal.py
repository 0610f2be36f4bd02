"""What of a container is done already, so that a job that was killed goes on from there."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from torchdr.batch.outcome import Outcome


class Step(NamedTuple):
    outcome: Outcome
    tally: Sequence[int] = ()
    """What a tile adds to the outcome of its image."""


class Journal:
    """Without a `path`, it lasts no longer than the process."""

    def __init__(self, path: Path | None = None, rank: int = 0) -> None:
        self.own = path and path.with_name(f"{path.name}.steps{rank}")
        self.done: dict[str, Step] = {}
        for file in path.parent.glob(f"{path.name}.steps*") if path else ():
            for line in file.read_bytes().splitlines():
                try:
                    steps = json.loads(line)
                except ValueError:
                    continue  # Cut short by a kill, so its steps are done again.
                self.done |= {k: Step(Outcome.parsed(a), b) for k, (a, b) in steps.items()}

    def add(self, steps: Mapping[str, Step]) -> None:
        self.done |= steps
        if self.own and steps:
            fields = {name: (asdict(each.outcome), each.tally) for name, each in steps.items()}
            with self.own.open("a") as file:
                file.write("\n" + json.dumps(fields))
