"""What a job tells its caller."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from torchdr.files.reports import Record


class _Counts(NamedTuple):
    done: int
    skipped: int
    failed: dict[str, str]
    warned: dict[str, str]
    report: Path | None


class Summary(_Counts):
    """What `deblur_files` and `process_files` return.

    Attributes:
        done: The number of files that were restored.
        skipped: The number that an earlier run had finished.
        failed: The cause, for each input that could not be restored.
        warned: The warning, for each input that got one.
        report: The report's path, or None if the output was a single file.
        notes: What was guessed, copied or dropped, for each input where something was. The first
            five attributes also unpack as a tuple.
        passed_over: What to do, for each file that looks like an image but cannot be read.
        found: The blur, or that there is none, for each input whose blur was looked for.
        levels: The noise, weight, steps, bounds and offset of a single file, which has no report.

    Example:
        >>> summary = deblur_files("images", "sharp", "disk:2")
        >>> summary.failed, summary.report.name
        ({}, 'torchdr-report.jsonl')
    """

    notes: Mapping[str, str] = MappingProxyType({})
    passed_over: Mapping[str, str] = MappingProxyType({})
    found: Mapping[str, str] = MappingProxyType({})
    levels: Mapping[str, str] = MappingProxyType({})


def summarised(
    told: list[Record], todo: int, skipped: int, report: Path | None, passed_over: dict[str, str]
) -> Summary:
    failed = {each["input"]: each["error"] for each in told if "error" in each}
    warned = {each["input"]: each["warning"] for each in told if each.get("warning")}
    summary = Summary(todo - len(failed), skipped, failed, warned, report)
    summary.passed_over = passed_over
    summary.notes = {each["input"]: "; ".join(each["notes"]) for each in told if each.get("notes")}
    summary.found = {each["input"]: each["blur"] for each in told if "blur" in each}
    summary.levels = {each["input"]: each["levels"] for each in told if "levels" in each}
    return summary


def summary_fields(has_report: bool, record: Record) -> Record:
    """What the summary needs of a record. The rest, such as a kernel, would fill the memory."""
    told = {key: record[key] for key in ("input", "error", "warning", "notes") if record.get(key)}
    if not has_report and record.get("iterations"):
        names = ("noise", "weight", "iterations", "bounds", "offset")
        told["levels"] = ", ".join(f"{name} {record[name]}" for name in names)
    return told | ({"blur": _blurs_of(record)} if "blur" in record else {})


def _blurs_of(record: Record) -> str:
    blurs = (page["blur"] for page in record.get("pages", [record]))
    texts = (
        each["outcome"] if each["outcome"] == "not understood" else each["text"] for each in blurs
    )
    return "; ".join(dict.fromkeys(texts))
