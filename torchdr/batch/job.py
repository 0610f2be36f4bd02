"""Deblurring files and folders, alone or under `torchrun`."""

import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import torch.distributed as dist
from filelock import FileLock
from torch import Tensor
from tqdm import tqdm

from torchdr.batch import ledger
from torchdr.batch.kernel_source import KernelSource, digest
from torchdr.batch.pages import PageRestorer
from torchdr.batch.pipeline import Pipeline
from torchdr.batch.plan import Item, names_one_file, plan
from torchdr.batch.settings import settings_from
from torchdr.core.distributed import has_process_group, team
from torchdr.files.atomic import partial_path
from torchdr.files.reports import REPORT_NAME, Journal, Record, merge_journals
from torchdr.operators.grid import Grid

AnyPath = str | os.PathLike[str]

_BAR = "{percentage:3.0f}%|{bar}| {n:.0f}/{total} files [{elapsed}, {remaining} left]"


class _Counts(NamedTuple):
    done: int
    skipped: int
    failed: dict[str, str]
    warned: dict[str, str]
    report: Path | None


class Summary(_Counts):
    """What `deblur_files` returns.

    Attributes:
        done: The number of files that were restored.
        skipped: The number that an earlier run had finished.
        failed: The cause, for each input that could not be restored.
        warned: The warning, for each input that got one.
        report: The report's path, or None if the output was a single file.
        notes: What was guessed, for each input where something was. The first five attributes
            also unpack as a tuple.
        passed_over: What to do, for each file that looks like an image but cannot be read.
        found: The blur, or that there is none, for each input whose blur was looked for.

    Example:
        >>> summary = deblur_files("images", "sharp", "disk:2")
        >>> summary.failed, summary.report.name
        ({}, 'torchdr-report.jsonl')
    """

    notes: Mapping[str, str] = MappingProxyType({})
    passed_over: Mapping[str, str] = MappingProxyType({})
    found: Mapping[str, str] = MappingProxyType({})


def deblur_files(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    kernel: AnyPath | Tensor | Grid | None = None,
    *,
    config: AnyPath | None = None,
    progress: bool = False,
    **settings: Any,
) -> Summary:
    """Restore files and folders, as `torchdr deblur` does, and return a `Summary`.

    A file that fails is listed in the summary, and does not stop the others. Processes that
    `torchrun` started share the work, unless the program has made a process group of its own.

    Args:
        inputs: A file or folder, or several.
        output: The folder to write to, or a file for a single input file.
        kernel: A tensor, a grid, a file, a folder of files named like the images, or a
            description such as "gaussian:2". If omitted, each image's blur is estimated.
        config: A TOML file of settings.
        progress: Show a progress bar.
        settings: The flags of `torchdr deblur`, with _ for -. They override those in `config`.

    Example:
        >>> deblur_files("images", "restored", "gaussian:2", model="tv").done
        1
    """
    sources = [
        Path(each) for each in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)
    ]
    named = None if kernel is None or isinstance(kernel, Tensor | Grid) else os.fspath(kernel)
    chosen = settings_from(Path(config) if config else None, settings | {"kernel": named})
    kernels = KernelSource(
        kernel if isinstance(kernel, Tensor | Grid) else chosen.kernel, chosen.kernel_dims
    )
    if chosen.save_kernel is not None and kernels.source is not None:
        raise ValueError("--save-kernel saves an estimated kernel, so it cannot go with --kernel")
    if chosen.varying is not None and kernels.source is not None:
        raise ValueError("--varying describes an estimated blur, so it cannot go with --kernel")
    target = Path(output)
    single = names_one_file(sources, target)
    folder = target.parent if single else target
    with _turn_at(folder), team(chosen.device) as crew:
        journal = None if single else Journal(folder, crew.rank)
        pipeline = Pipeline(PageRestorer(chosen, crew.device), kernels, folder, journal)

        def prepare() -> tuple[list[Item], list[Item], int, dict[str, str]]:
            items, others = plan(sources, target, chosen)
            todo = items if single else _unfinished(items, pipeline)
            renamed = [item for item in items if item.source.name != item.target.name]
            return (
                sorted(todo, key=lambda item: item.shapes),
                renamed,
                len(items) - len(todo),
                others,
            )

        todo, renamed, skipped, passed_over = crew.results(prepare if crew.leads else None)[0]
        for item in renamed:
            pipeline.new_names.setdefault(item.source.parent, {})[item.source.name] = (
                item.target.name
            )
        share = todo[crew.rank :: crew.size]
        try:
            shown = progress and crew.leads
            outcomes = crew.results(lambda: _run(pipeline, share, shown))
        except KeyboardInterrupt:
            # Other processes may still be writing, so their journals wait for the next run.
            if journal and crew.size == 1:
                merge_journals(folder)
            raise
        crew.results((lambda: merge_journals(folder) and None) if journal and crew.leads else None)
    notes = [record for records in outcomes for record in records]
    failed = {record["input"]: record["error"] for record in notes if "error" in record}
    warned = {record["input"]: record["warning"] for record in notes if record.get("warning")}
    report = None if single else folder / REPORT_NAME
    summary = Summary(len(todo) - len(failed), skipped, failed, warned, report)
    summary.passed_over = passed_over
    summary.notes = {each["input"]: "; ".join(each["notes"]) for each in notes if each.get("notes")}
    summary.found = {each["input"]: each["blur"] for each in notes if "blur" in each}
    return summary


def _summary_fields(record: Record) -> Record:
    """What the summary needs of a record. The rest, such as a kernel, would fill the memory."""
    told = {key: record[key] for key in ("input", "error", "warning", "notes") if record.get(key)}
    return told | ({"blur": _blurs_of(record)} if "blur" in record else {})


def _blurs_of(record: Record) -> str:
    blurs = (page["blur"] for page in record.get("pages", [record]))
    texts = (
        each["outcome"] if each["outcome"] == "not understood" else each["text"] for each in blurs
    )
    return "; ".join(dict.fromkeys(texts))


def _unfinished(items: list[Item], pipeline: Pipeline) -> list[Item]:
    folder, overwrite = pipeline.folder, pipeline.restorer.settings.overwrite
    folder.mkdir(parents=True, exist_ok=True)
    records, todo = merge_journals(folder), []
    for item in items:
        record = records.get(ledger.output_key(item, folder))
        try:
            kernel = digest(pipeline.kernels.for_image(item.name)) if record else ""
        except (ValueError, OSError):
            kernel = ""  # The pipeline meets the same error, and reports it.
        has_kernel = item.kernel_target is not None and item.kernel_target.exists()
        is_whole = not overwrite and (has_kernel or item.kernel_target is None)
        if ledger.is_finished(item, record, pipeline.fingerprint, kernel) and is_whole:
            continue
        if has_kernel and not (
            overwrite or item.error or (record and kernel == record.get("kernel"))
        ):
            item = item._replace(
                error=f"{item.kernel_target} exists; pass --overwrite to replace it"
            )
        if not ledger.is_foreign(item, record):
            item = item._replace(replaces=ledger.stamp(item.target))
        elif not (overwrite or item.error):
            cause = "exists, and is not as this job left it; pass --overwrite to replace it"
            item = item._replace(error=f"{item.target} {cause}")
        todo.append(item)
    for parent in {item.target.parent for item in items}:
        for leftover in parent.glob("." + "[0-9a-f]" * 16 + partial_path(folder).suffix):
            leftover.unlink()
    return todo


def _run(pipeline: Pipeline, items: list[Item], shown: bool) -> list[Record]:
    """Do the work, and return what the records have to tell."""
    with tqdm(total=len(items), bar_format=_BAR, disable=not (shown and items)) as bar:
        records = pipeline.run(items, lambda part: bar.update(min(part, len(items) - bar.n)))
        notes = [told for record in records if len(told := _summary_fields(record)) > 1]
        bar.update(len(items) - bar.n)
    return notes


def _turn_at(folder: Path) -> AbstractContextManager[object]:
    """The processes of a caller's group may all be given the same job. They then take turns."""
    if not has_process_group() or dist.get_world_size() == 1:
        return nullcontext()
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / ".torchdr.lock")
