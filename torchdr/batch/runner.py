"""Running any processor over files and folders, alone or under `torchrun`."""

import functools
import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path

import torch
from tqdm import tqdm

from torchdr.batch.pipeline import Pipeline
from torchdr.batch.plan import Item, names_one_file, plan
from torchdr.batch.processors.base import Processor
from torchdr.batch.settings import JobSettings
from torchdr.batch.summary import Summary, summarised, summary_fields
from torchdr.core.distributed import Team, team
from torchdr.files.images import is_store
from torchdr.files.outputs.destination import Destination
from torchdr.files.reports import Record

AnyPath = str | os.PathLike[str]

_BAR = "{percentage:3.0f}%|{bar}| {n:.0f}/{total} files [{elapsed}, {remaining} left]"
# A `Path` has already made one slash of the two.
_URL = re.compile(r"[a-z][a-z0-9+.-]+(::[a-z0-9]+)*:/", re.IGNORECASE)


def run(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    processor_on: Callable[[torch.device], Processor],
    settings: JobSettings,
    config: AnyPath | None,
    progress: bool,
) -> Summary:
    sources = list(map(_local, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))
    is_folder = not names_one_file(sources, target := _local(output))
    with team(settings.device) as workers, ExitStack() as turn:
        processor = processor_on(workers.device)
        destination = Destination(
            target, is_folder=is_folder, overwrite=settings.overwrite, rank=workers.rank
        )
        pipeline = Pipeline(processor, settings, workers.device, destination)

        def merge_report() -> None:
            if is_folder:
                destination.merge_report()

        def prepare() -> tuple[list[Item], list[Item], int, dict[str, str]]:
            others = [*processor.files, *([Path(config)] if config else [])]
            items, passed_over = plan(sources, others, destination, settings)
            turn.enter_context(destination.turn())
            todo = [_claimed(a, destination) for a in items if not _is_finished(a, pipeline)]
            merge_report()
            renamed = [item for item in items if item.source.name != item.target.name]
            return (
                sorted(todo, key=lambda a: a.shapes),
                renamed,
                len(items) - len(todo),
                passed_over,
            )

        todo, renamed, skipped, passed_over = workers.results(prepare if workers.leads else None)[0]
        for item in renamed:
            names = pipeline.new_names.setdefault(item.source.parent, {})
            names[item.source.name] = item.target.name
        try:
            records = _work(pipeline, todo, workers, progress and workers.leads)
        except KeyboardInterrupt:
            # Other processes may still be writing, so their journals wait for the next run.
            if workers.size == 1:
                merge_report()
            raise
        workers.results(merge_report if workers.leads else None)
    return summarised(records, skipped, destination.report_path, passed_over)


def _local(path: AnyPath) -> Path:
    if (url := _URL.match(os.fspath(path))) and not os.path.isdir(url[0]):
        raise ValueError(f"{path} is a URL, and a job needs local files; copy or mount them first")
    with suppress(FileNotFoundError, NotADirectoryError):
        os.stat(path)  # It fails for a link to itself.
    return Path(path)


def _work(pipeline: Pipeline, todo: list[Item], workers: Team, shown: bool) -> list[Record]:
    """Do this process's share, and return what the records of all have to tell."""
    shared = [each for each in todo if each.is_shared]
    own = [each for each in todo if not each.is_shared][workers.rank :: workers.size]
    count = len(shared) + len(own)
    fields = functools.partial(summary_fields, pipeline.destination.is_folder)
    with tqdm(total=count, bar_format=_BAR, disable=not (shown and count)) as bar:

        def advance(part: float) -> None:
            bar.update(min(part, count - bar.n))

        first = [fields(pipeline.container(each, workers, advance)) for each in shared]
        records = workers.results(
            lambda: [*filter(None, first), *map(fields, pipeline.run(own, advance))]
        )
        advance(count)
    return [record for each in records for record in each]


def _is_finished(item: Item, pipeline: Pipeline) -> bool:
    """Whether the output is still the one that these settings made from this very input."""
    destination, processor = pipeline.destination, pipeline.processor
    if destination.overwrite or not destination.is_folder:
        return False
    if item.kernel_target and not item.kernel_target.exists():
        return False
    try:
        return any(
            entry.is_latest
            and entry.folder is not None
            and entry.folder.samefile(destination.folder)
            and entry.record.get("settings") == processor.fingerprint
            and entry.record.get("kernel") == processor.recipe_for(item.name).digest
            and item.origin.is_unchanged_since(entry.record)
            for entry in destination.ledger.entries(item.target)
        )
    except (ValueError, OSError):
        return False  # The pipeline meets the same error, and reports it.


def _claimed(item: Item, destination: Destination) -> Item:
    """It is refused before any time is spent on a result that may not be written."""
    try:
        # A folder that is no store may hold anything, so not even --overwrite replaces it.
        are_stores = is_store(item.source) and (
            is_store(item.target) or not any(item.target.glob("*"))
        )
        claim = destination.claim(item.target, item.origin, is_store=are_stores)
        item = item._replace(claim=claim)
        if item.kernel_target:
            claim = destination.claim(item.kernel_target, item.origin)
            owner = claim.earlier and claim.earlier.record.get("output_folder")
            if (
                owner
                and owner != os.path.realpath(destination.folder)
                and not destination.overwrite
            ):
                raise ValueError(f"{claim.path} goes with {owner}; pass --overwrite to replace it")
            item = item._replace(kernel_claim=claim)
    except ValueError as error:
        return item._replace(error=item.error or str(error))
    return item
