"""Running any processor over files and folders, alone or under `torchrun`."""

import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import torch
from filelock import FileLock
from tqdm import tqdm

from torchdr.batch import ledger
from torchdr.batch.pipeline import Pipeline
from torchdr.batch.plan import Item, names_one_file, plan
from torchdr.batch.processors.base import Processor
from torchdr.batch.settings import JobSettings
from torchdr.batch.summary import Summary, summarised, summary_fields
from torchdr.core.distributed import Team, has_process_group, team
from torchdr.files.atomic import partial_path
from torchdr.files.reports import REPORT_NAME, Journal, Record, merge_journals

AnyPath = str | os.PathLike[str]

_BAR = "{percentage:3.0f}%|{bar}| {n:.0f}/{total} files [{elapsed}, {remaining} left]"
# A `Path` has already made one slash of the two.
_URL = re.compile(r"[a-z][a-z0-9+.-]+(::[a-z0-9]+)*:/", re.IGNORECASE)


def run(
    inputs: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    processor_on: Callable[[torch.device], Processor],
    settings: JobSettings,
    progress: bool,
) -> Summary:
    sources = list(map(_local, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))
    single = names_one_file(sources, target := _local(output))
    folder = target.parent if single else target
    with team(settings.device) as crew, ExitStack() as turn:
        journal = None if single else Journal(folder, crew.rank)
        pipeline = Pipeline(processor_on(crew.device), settings, crew.device, folder, journal)

        def prepare() -> tuple[list[Item], list[Item], int, dict[str, str]]:
            items, others = plan(sources, target, settings)
            # The processes of a caller's group may all be given the same job.
            if not single or has_process_group():
                turn.enter_context(_turn_at(folder))
            todo = items if single else _unfinished(items, pipeline)
            renamed = [item for item in items if item.source.name != item.target.name]
            return sorted(todo, key=lambda a: a.shapes), renamed, len(items) - len(todo), others

        todo, renamed, skipped, passed_over = crew.results(prepare if crew.leads else None)[0]
        for item in renamed:
            names = pipeline.new_names.setdefault(item.source.parent, {})
            names[item.source.name] = item.target.name
        try:
            told = _work(pipeline, todo, crew, progress and crew.leads)
        except KeyboardInterrupt:
            # Other processes may still be writing, so their journals wait for the next run.
            if journal and crew.size == 1:
                merge_journals(folder)
            raise
        crew.results((lambda: merge_journals(folder) and None) if journal and crew.leads else None)
    return summarised(
        told, len(todo), skipped, None if single else folder / REPORT_NAME, passed_over
    )


def _local(path: AnyPath) -> Path:
    if (url := _URL.match(os.fspath(path))) and not os.path.isdir(url[0]):
        raise ValueError(f"{path} is a URL, and a job needs local files; copy or mount them first")
    with suppress(FileNotFoundError, NotADirectoryError):
        os.stat(path)  # It fails for a link to itself.
    return Path(path)


def _work(pipeline: Pipeline, todo: list[Item], crew: Team, shown: bool) -> list[Record]:
    """Do this process's share, and return what the records of all have to tell."""
    shared = [each for each in todo if each.is_shared]
    own = [each for each in todo if not each.is_shared][crew.rank :: crew.size]
    count = len(shared) + len(own)
    fields = functools.partial(summary_fields, bool(pipeline.journal))
    with tqdm(total=count, bar_format=_BAR, disable=not (shown and count)) as bar:

        def advance(part: float) -> None:
            bar.update(min(part, count - bar.n))

        first = [fields(pipeline.container(each, crew, advance)) for each in shared]
        records = crew.results(
            lambda: [a for a in (*first, *map(fields, pipeline.run(own, advance))) if len(a) > 1]
        )
        advance(count)
    return [record for each in records for record in each]


def _unfinished(items: list[Item], pipeline: Pipeline) -> list[Item]:
    folder, overwrite, processor = pipeline.folder, pipeline.settings.overwrite, pipeline.processor
    records, todo = merge_journals(folder), []
    for item in items:
        record = records.get(ledger.output_key(item, folder))
        try:
            digest = processor.recipe_for(item.name).digest if record else ""
        except (ValueError, OSError):
            digest = ""  # The pipeline meets the same error, and reports it.
        has_kernel = item.kernel_target is not None and item.kernel_target.exists()
        is_whole = not overwrite and (has_kernel or item.kernel_target is None)
        if ledger.is_finished(item, record, processor.fingerprint, digest) and is_whole:
            continue
        obstacle = None
        if other := ledger.other_input(item, record):
            obstacle, item = (
                f"{item.target} is the result of {other}",
                item._replace(is_anothers=not overwrite),
            )
        elif ledger.is_foreign(item, record):
            obstacle = f"{item.target} exists, and is not as this job left it"
        else:
            item = item._replace(replaces=ledger.stamp(item.target))
        if has_kernel and not (record and digest == record.get("kernel")):
            obstacle = f"{item.kernel_target} exists"
        if obstacle and not (overwrite or item.error):
            item = item._replace(error=f"{obstacle}; pass --overwrite to replace it")
        todo.append(item)
    for parent in {item.target.parent for item in items}:
        for leftover in parent.glob("." + "[0-9a-f]" * 16 + partial_path(folder).suffix):
            if not leftover.is_dir():  # A folder is a Zarr result, which a rerun goes on with.
                leftover.unlink()
    return todo


@contextmanager
def _turn_at(folder: Path) -> Iterator[None]:
    """Jobs with one output folder take turns."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(lock := folder / ".torchdr.lock"):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes it itself, once it is closed.
                lock.unlink()
