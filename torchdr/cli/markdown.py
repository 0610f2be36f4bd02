"""The lines of the report of `torchdr check`."""

from typing import NamedTuple


class Line(NamedTuple):
    text: str
    has_failed: bool = False


def header(*names: str) -> Line:
    return Line(f"{row(*names).text}\n{row(*['---'] * len(names)).text}")


def row(*cells: str) -> Line:
    escaped = (each.replace("|", r"\|") for each in cells)
    return Line(f"| {' | '.join(escaped)} |", any(each.startswith("FAILED") for each in cells))


def failure(cause: Exception | str) -> str:
    """A cell that fails its row."""
    text = cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}"
    return f"FAILED: {text.splitlines()[0]}"
