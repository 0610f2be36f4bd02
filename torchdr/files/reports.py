"""A job's report in JSON Lines, and the journals from which it is merged.

Each process appends to its own journal, so a kill loses nothing and no two processes share a file.
"""

import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchdr.files.atomic import staged, write_through

FORMAT_VERSION = 1
REPORT_NAME = "torchdr-report.jsonl"
_FOR_RERUNS = (
    "status",
    "input",
    "source",
    "settings",
    "kernel",
    "input_stamp",
    "output_stamp",
    "replaces",
)

Record = dict[str, Any]


class Journal:
    def __init__(self, folder: Path, rank: int) -> None:
        self.path = folder / f".{REPORT_NAME}.{rank}"
        self.lock = threading.Lock()

    def append(self, record: Record) -> None:
        with self.lock, self.path.open("ab") as file:
            file.write(_line(record))


def merge_journals(folder: Path) -> dict[str, Record]:
    """Fold all journals into the report. For each output, return what a rerun needs to know."""
    report, journals = folder / REPORT_NAME, sorted(folder.glob(f".{REPORT_NAME}.*"))
    records, places = {}, {}
    for path in [report, *journals] if report.exists() else journals:
        for place, record in _records(path):
            records[record["output"]] = {key: record[key] for key in _FOR_RERUNS if key in record}
            places[record["output"]] = path, place
    if journals:
        with staged(report) as partial, ExitStack() as stack:
            files = {path: stack.enter_context(path.open("rb")) for path in dict(places.values())}
            with partial.open("wb") as merged:
                for path, place in (places[output] for output in sorted(places)):
                    files[path].seek(place)
                    merged.write(files[path].readline().rstrip() + b"\n")
            write_through(partial)
        for journal in journals:
            journal.unlink()
    return records


def _line(record: Record) -> bytes:
    text = json.dumps({"format_version": FORMAT_VERSION} | record, ensure_ascii=False)
    # A file name that is not valid Unicode becomes JSON's own escapes.
    return text.encode(errors="backslashreplace") + b"\n"


def _records(path: Path) -> Iterator[tuple[int, Record]]:
    """Each with the place where its line starts."""
    for place, line in _lines(path):
        try:
            record = json.loads(line)
        except ValueError:
            continue  # Cut short by a kill, so its image is done again.
        if isinstance(record, dict) and isinstance(record.get("output"), str):
            if record.get("format_version") != FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {record.get('format_version')}, and this torchdr "
                    f"reads version {FORMAT_VERSION}; upgrade torchdr"
                )
            yield place, record


def _lines(path: Path) -> Iterator[tuple[int, bytes]]:
    with path.open("rb") as file:
        while line := file.readline():
            yield file.tell() - len(line), line
