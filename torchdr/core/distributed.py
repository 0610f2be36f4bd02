"""This process's place in a `torchrun` job, and its device."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as dist

# One process's share of a dataset may take far longer than another's.
_PATIENCE = timedelta(days=7)


class Team(NamedTuple):
    rank: int
    size: int
    device: torch.device

    @property
    def leads(self) -> bool:
        return self.rank == 0


@contextmanager
def team(device: str = "auto") -> Iterator[Team]:
    """Join the process group if `torchrun` started this process, and leave it afterwards."""
    chosen = choose_device(device)
    joins = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized()
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    if joins:
        backend = "cpu:gloo,cuda:nccl" if chosen.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=_PATIENCE)
    try:
        together = dist.is_available() and dist.is_initialized()
        yield (
            Team(dist.get_rank(), dist.get_world_size(), chosen) if together else Team(0, 1, chosen)
        )
    finally:
        if joins:
            dist.destroy_process_group()


def choose_device(name: str) -> torch.device:
    """ "auto" is a GPU if there is one. Under `torchrun`, each process takes its own."""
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
    if device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % count)
    return device
