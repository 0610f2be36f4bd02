"""`deblur` on a Dask array."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdr.api import ModelName, find_model
from torchdr.batch import values
from torchdr.batch.arrays import moments_of, surveyed
from torchdr.batch.processors.base import Survey
from torchdr.batch.processors.deblurring import Restoring
from torchdr.batch.regions import Tile, patches, tiles_between
from torchdr.core.distributed import choose_device
from torchdr.core.trees import map_tensors
from torchdr.files.formats.extras import required
from torchdr.imaging import tiles
from torchdr.imaging.options import Options


def deblur_array(
    array: Any, kernel: Tensor, model: ModelName = "tv", *, device: str = "auto", **options: Any
) -> Any:
    """Restore a Dask array lazily, chunk by chunk, so that a cluster can share the work.

    Each image or volume is measured once as a whole, and all its chunks are then solved alike,
    each with some context round it. The result has the array's shape and chunks, in floating point.

    Args:
        array: (..., H, W), or (..., D, H, W) with `dims=3`. Each index before those is restored by
            itself, in the array's own units. NaN marks a pixel that was not measured, and stays.
        kernel: (h, w) or (d, h, w), or with one more dimension for the array's last other one.
        model: As for `deblur`.
        device: Where each worker solves.
        options: `noise`, `weight`, `iterations`, `bounds`, `fused`, `dims`, `spacing` and
            `guesses`, as for `deblur`. `tile` sets the side of the result's chunks.

    Example:
        >>> import dask.array
        >>> lazy = deblur_array(dask.array.ones((64, 64), chunks=32), kernels.disk(2))
        >>> lazy.chunks, round(float(lazy.mean().compute()), 3)
        (((32, 32), (32, 32)), 1.0)
    """
    dask, arrays = required("dask", "dask"), required("dask.array", "dask")
    if extra := options.keys() & {"differentiable", "varying", "white", "kernel_error"}:
        raise TypeError(f"deblur_array takes no {extra.pop()}")
    chosen, array = Options(**options, white=False), arrays.asarray(array)
    chosen.check(find_model(model))
    dims, kernel = chosen.dims, torch.as_tensor(kernel).detach().cpu()
    leading, sides = array.shape[:-dims], array.shape[-dims:]
    if array.dtype.kind not in "uif" or array.ndim < dims or not array.size:
        raise ValueError(f"array must be real, with {dims} or more dimensions, not {array!r}")
    if kernel.ndim < dims or kernel.shape[:-dims] not in ((), (1,), leading[-1:]):
        raise ValueError(
            f"a kernel of shape {tuple(kernel.shape)} does not fit {array.shape} with dims={dims}"
        )
    kernels = kernel.reshape(-1, 1, *kernel.shape[-dims:])
    cores, contexts = tiles.cores(
        sides, kernel.shape[-dims:], chosen.tile, find_model(model).voxels
    )
    chunks = array.rechunk((*array.chunks[:-dims], *cores)).chunks if chosen.tile else array.chunks
    edges = [[0, *itertools.accumulate(lengths)] for lengths in chunks[-dims:]]
    cut = tiles_between(edges, contexts)
    array = array.astype(np.float64 if array.dtype == np.float64 else np.float32)

    blocks = np.empty((*leading, *map(len, chunks[-dims:])), object)
    for index in np.ndindex(*leading):
        image, own = array[index], kernels[index[-1] % len(kernels) if index else 0]
        moments = [dask.delayed(_moments)(image[each.core]) for each in cut]
        survey = dask.delayed(_survey)([image[each] for each in patches(sides)], moments)
        task = dask.delayed((own, model, chosen, sides, device), traverse=False)
        for place, tile in zip(np.ndindex(blocks.shape[-dims:]), cut, strict=True):
            result = dask.delayed(_restored)(
                image[tile.read], dask.delayed(tile, traverse=False), survey, task
            )
            shape = tuple(each.stop - each.start for each in tile.core)
            blocks[index + place] = arrays.from_delayed(result, shape, array.dtype)[
                (None,) * len(index)
            ]
    return arrays.block(blocks.tolist()).rechunk(chunks)


def _tensors(block: np.ndarray) -> tuple[Tensor, Tensor | None]:
    picture = values.as_bands(block, None, as_floats=False)
    return values.tensors([picture], torch.device("cpu"), (1, *block.shape))


def _moments(block: np.ndarray) -> Any:
    return moments_of(*_tensors(block))


def _survey(pieces: list[np.ndarray], moments: list[Any]) -> Survey | None:
    found = [each for each in moments if each]
    return surveyed(list(map(_tensors, pieces)), found) if found else None


def _restored(block: np.ndarray, tile: Tile, survey: Survey | None, task: Any) -> np.ndarray:
    kernel, model, options, sides, device = task
    result, (images, seen), place = (
        torch.tensor(block)[None, None],
        _tensors(block),
        choose_device(device),
    )
    if survey is not None and (seen is None or seen.any()):
        sample, shown, seen = map_tensors(lambda t: t.to(place), (survey.sample, survey.seen, seen))
        work = Restoring(kernel, find_model(model), options, sides)
        found = work.on_tiles(survey._replace(sample=sample, seen=shown))(images.to(place), seen)[0]
        result = found.to(result).where(result.isfinite(), result)
    return tile.cut(result, sides)[0][0, 0].numpy()
