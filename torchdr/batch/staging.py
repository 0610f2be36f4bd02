"""Keeping the thread that feeds the device free of reading, converting and writing."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdr.files.picture import Picture

Job = TypeVar("Job")
Loaded = TypeVar("Loaded")
Solved = TypeVar("Solved")

BATCH_SAMPLES = {"cpu": 2**19, "cuda": 2**24}
"""How many values are processed together, if the images are small."""


class Staged(NamedTuple):
    """A batch on the host, ready to be sent. For a GPU it is pinned, and integers stay integers."""

    values: Tensor
    white: float
    seen: Tensor | None

    @classmethod
    def of(cls, pictures: Sequence[Picture], shape: Sequence[int], device: torch.device) -> Self:
        """`shape` is (C, ...), and the pictures' channels are all its planes."""
        first = pictures[0]
        is_short = first.has_white and first.samples.itemsize <= 2 and first.samples.dtype.isnative
        if device.type != "cpu" and is_short and all(a.white == first.white for a in pictures):
            planes = [np.moveaxis(a.samples[..., : a.channels], 2, 0) for a in pictures]
            values, white = np.stack(planes), first.white
        else:
            planes = [each.tensor().numpy() for each in pictures]
            values, white = (np.stack(planes) if len(planes) > 1 else planes[0]), 1.0
        values = values.reshape(len(pictures), *shape)
        seen = _seen(pictures, values.shape)
        return cls(_pinned(values, device), white, None if seen is None else _pinned(seen, device))

    def on(self, device: torch.device) -> tuple[Tensor, Tensor | None]:
        """The images, in which white is 1, and which of their pixels are data."""
        images = self.values.to(device, non_blocking=True)
        if not images.is_floating_point():
            images = images.float().div_(self.white)
        return images, None if self.seen is None else self.seen.to(device, non_blocking=True)


def _seen(pictures: Sequence[Picture], shape: tuple[int, ...]) -> np.ndarray | None:
    masks = [each.seen() for each in pictures]
    if all(mask is None for mask in masks):
        return None
    seen = np.ones(shape, bool)
    for own, mask in zip(seen, masks, strict=True):
        if mask is not None:
            own[...] = np.moveaxis(mask, 2, 0).reshape(own.shape)
    return seen[:, :1] if (seen == seen[:, :1]).all() else seen


def _pinned(array: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    if device.type != "cuda":
        return tensor
    with torch.cuda.device(device):  # A new thread starts on the first GPU.
        return tensor.pin_memory()


def overlapped(
    jobs: Sequence[Job],
    load: Callable[[Job], Loaded],
    solve: Callable[[Job, Loaded], Solved],
    store: Callable[[Job, Solved], object],
) -> Callable[[], object]:
    """Solve each job in this thread, while others load the next and store the one before.

    The last store is returned undone, so that the caller may leave it to a thread too.
    """
    if not jobs:
        return lambda: None
    with ThreadPoolExecutor(1) as loader, ThreadPoolExecutor(1) as storer:
        loading = loader.submit(load, jobs[0])
        storing: Future[object] | None = None
        for number, job in enumerate(jobs, 1):
            loaded = loading.result()
            if number < len(jobs):
                loading = loader.submit(load, jobs[number])
            last = functools.partial(store, job, solve(job, loaded))
            if storing:
                storing.result()
            if number < len(jobs):
                storing = storer.submit(last)
                del last, loaded
    return last
