"""A job's report in JSON Lines, and the journals from which it is merged.

Each process appends to its own journal, so a kill loses nothing and no two processes share a file.
"""

import json
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchdr.files.atomic import write_atomically

FORMAT_VERSION = 1
REPORT_NAME = "torchdr-report.jsonl"

Record = dict[str, Any]


class Journal:
    def __init__(self, folder: Path, rank: int) -> None:
        self.path = folder / f".{REPORT_NAME}.{rank}"
        self.lock = threading.Lock()

    def append(self, record: Record) -> None:
        with self.lock, self.path.open("ab") as file:
            file.write(_line(record))


def merge_journals(folder: Path) -> dict[str, Record]:
    """Fold all journals into the report, and return its latest record for each output."""
    report, journals = folder / REPORT_NAME, sorted(folder.glob(f".{REPORT_NAME}.*"))
    paths = [report, *journals] if report.exists() else journals
    records = {record["output"]: record for path in paths for record in _records(path)}
    if journals:
        write_report(report, (records[output] for output in sorted(records)))
        for journal in journals:
            journal.unlink()
    return records


def write_report(path: Path, records: Iterable[Record]) -> None:
    write_atomically(path, b"".join(map(_line, records)))


def _line(record: Record) -> bytes:
    text = json.dumps({"format_version": FORMAT_VERSION} | record, ensure_ascii=False)
    # A file name that is not valid Unicode becomes JSON's own escapes.
    return text.encode(errors="backslashreplace") + b"\n"


def _records(path: Path) -> Iterator[Record]:
    for line in path.read_bytes().splitlines():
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
            yield record
