"""Timing, peak memory and tables."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torchdr.batch import deblur_files


def now() -> float:
    """The time, once the device has caught up."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(work: Callable[[], object]) -> float:
    started = now()
    work()
    return now() - started


def medians(works: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """The contestants take turns, so that a slow spell of the machine falls on all of them."""
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in works}


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes(device: str) -> float:
    """The most that this process has held: on a GPU its tensors, on a CPU its resident set."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device) / 1e6
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage would count the parent's memory too.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1.024e-3


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    names = list(header)
    print("", "| " + " | ".join(names) + " |", "|" + " --- |" * len(names), sep="\n")
    for row in rows:
        cells = (f"{c:.3g}" if isinstance(c, float) else str(c) for c in _rounded(row))
        print("| " + " | ".join(cells) + " |", flush=True)


def _rounded(row: Iterable[object]) -> list[object]:
    return [round(cell) if isinstance(cell, float) and cell >= 999.5 else cell for cell in row]


def timed_job(
    source: Path, output: Path, kernel: torch.Tensor | str, device: str, **settings: object
) -> tuple[float, float]:
    """The seconds and peak megabytes of `deblur_files`. A job that fails has no time."""
    started = now()
    if failed := deblur_files(source, output, kernel, device=device, **settings).failed:
        raise RuntimeError(f"the job failed: {failed}")
    return now() - started, peak_megabytes(device)
