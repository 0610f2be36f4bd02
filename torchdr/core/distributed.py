"""This process's place in a `torchrun` job, and its device."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

Result = TypeVar("Result")

_LAUNCHER_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
# A process that is silent for so long is taken for dead.
_PATIENCE = timedelta(minutes=10)
_SECONDS_BETWEEN_BEATS = 0.5
_TEAMS = itertools.count()


class Team(NamedTuple):
    rank: int
    size: int
    device: torch.device

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def results(self, work: Callable[[], Result] | None) -> list[Result]:
        """The results of the processes that have work. An error in one is raised in all."""
        if self.size == 1:
            return [work()] if work else []
        outcome: list[Any]
        with _heartbeat():
            try:
                outcome = [work()] if work else []
            except (ValueError, OSError) as error:
                outcome = [error]
        gathered: list[Any] = [None] * self.size
        dist.all_gather_object(gathered, outcome)
        results = [result for each in gathered for result in each]
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results


@contextmanager
def team(device: str = "auto") -> Iterator[Team]:
    """Join the other processes if `torchrun` started this one, and leave them afterwards.

    A process group that exists already is the caller's. This process then works alone.
    """
    chosen = choose_device(device)
    with ExitStack() as undo:
        if chosen.type == "cuda":
            undo.enter_context(torch.cuda.device(chosen))
        if not is_launched() or has_process_group():
            yield Team(0, 1, chosen)
            return
        backend = "cpu:gloo,cuda:nccl" if chosen.type == "cuda" else "gloo"
        store, rank, size = _rendezvous()
        # The store outlives a group, so each needs keys of its own.
        own = dist.PrefixStore(f"torchdr{next(_TEAMS)}", store)
        dist.init_process_group(backend, store=own, rank=rank, world_size=size, timeout=_PATIENCE)
        undo.callback(dist.destroy_process_group)
        yield Team(dist.get_rank(), dist.get_world_size(), chosen)


@functools.cache
def _rendezvous() -> Any:
    return next(dist.rendezvous("env://", timeout=_PATIENCE))


def has_process_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_launched() -> bool:
    return all(map(os.getenv, _LAUNCHER_VARIABLES)) and int(os.environ["WORLD_SIZE"]) > 1


@contextmanager
def _heartbeat() -> Iterator[None]:
    """Leave the block together. One share may take days, so a thread tells slow from dead."""
    failed, working, done = -1, 0, 1
    own, has_changed = [working], threading.Event()

    def beat() -> bool:
        while True:
            dist.all_reduce(least := torch.tensor(own, device="cpu"), dist.ReduceOp.MIN)
            if least != working:
                return bool(least == done)
            has_changed.wait(_SECONDS_BETWEEN_BEATS)
            has_changed.clear()

    with ThreadPoolExecutor(1) as thread:
        beating = thread.submit(beat)
        try:
            yield
            own[0] = done
            has_changed.set()
            all_are_done = beating.exception() is None and beating.result()
        finally:
            own[0] = failed
    if not all_are_done:
        raise ConnectionError(
            "another process of the job has stopped; run the job again to do what is left"
        ) from beating.exception()


def choose_device(name: str) -> torch.device:
    """For "auto", the current GPU if there is one. Under `torchrun`, each process takes its own."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device must be like 'auto', 'cpu' or 'cuda:0', not {name!r}") from None
    if device.type == "cpu":
        return device
    if device.type != "cuda":
        raise ValueError(f"device must be a CPU or CUDA device, not {name!r}")
    count = torch.cuda.device_count()
    if (device.index or 0) >= count:
        raise ValueError(f"device is {name!r}, but torch finds {count} CUDA devices")
    if device.index is not None:
        return device
    if "LOCAL_RANK" in os.environ and not has_process_group():
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % count)
    return torch.device("cuda", torch.cuda.current_device())
