"""Between a file's numbers and a processor's tensors, and the records of that."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdr.core.memory import NO_MEMORY, lacks_memory
from torchdr.files.picture import Picture
from torchdr.files.reports import Record
from torchdr.solvers.forms.tensor import FusionError

BATCH_SAMPLES = {"cpu": 2**19, "cuda": 2**24}
"""How many values are processed together, if the images are small."""


def as_bands(values: np.ndarray, like: Picture | None, as_floats: bool) -> Picture:
    """(C, ...) values as one picture, whose bands are all their planes."""
    samples = np.moveaxis(values.reshape(-1, *values.shape[-2:]), 0, 2)
    picture = Picture(samples.astype(samples.dtype.newbyteorder("="), copy=False), "bands")
    picture = replace(picture, nodata=like.nodata, top=like.top) if like else picture
    return picture.as_floats() if as_floats else picture


def tensors(
    pictures: Sequence[Picture], device: torch.device, shape: Sequence[int] | None = None
) -> tuple[Tensor, Tensor | None]:
    """A batch on the device, with samples of this `shape`, and which of its pixels are data."""
    each = [picture.tensor() for picture in pictures]
    images = each[0][None] if len(each) == 1 else torch.stack(each)
    images = images.view(len(each), *(shape or images.shape[1:])).to(device)
    masks = [picture.seen() for picture in pictures]
    if all(mask is None for mask in masks):
        return images, None
    seen = torch.ones_like(images, dtype=torch.bool)
    for own, mask in zip(seen, masks, strict=True):
        if mask is not None:
            own.copy_(torch.from_numpy(np.moveaxis(mask, 2, 0).copy()).view(own.shape))
    return images, seen[:, :1] if (seen == seen[:, :1]).all() else seen


def stored(
    picture: Picture, result: Tensor, record: Record, restores: bool
) -> tuple[Picture, Record]:
    """The picture with the (C, ...) result in it, and the record with what did not fit."""
    planes, record = result.flatten(0, -3), dict(record)
    if clipped := picture.overflows(planes, counts_white=record.pop("minds_white", False)):
        record["type"] = str(picture.samples.dtype)
    new = picture.with_tensor(planes, keeps_hidden=restores)
    is_unchanged = np.array_equal(new.samples, picture.samples, equal_nan=not picture.has_white)
    return new, record | {"clipped": clipped, "unchanged": is_unchanged}


def merged(records: Iterable[Record], notes: Iterable[str] = ()) -> Record:
    """One record for several pages, volumes or tiles. Its levels are those of the first."""
    parts = list(records)
    record = parts[0] | {"warning": next(filter(None, (a.get("warning") for a in parts)), None)}
    record |= {key: sum(a.get(key, 0) for a in parts) for key in ("masked", "clipped")}
    record |= next(({"type": a["type"]} for a in parts if "type" in a), {})
    record["unchanged"] = all(a.get("unchanged") for a in parts)
    if any("guesses" in a for a in parts):
        record["guesses"] = {k: v for a in parts[::-1] for k, v in a.get("guesses", {}).items()}
    notes = [*(note for a in parts for note in a.get("notes", ())), *notes]
    return record | {"notes": list(dict.fromkeys(notes))}


def failure_of(work: Callable[..., object], *arguments: object) -> str | None:
    """Why the work failed. The error itself is let go, since its traceback holds the batch."""
    try:
        work(*arguments)
    except (FusionError, torch.AcceleratorError):
        raise  # These would fail every later file too.
    except (ValueError, RuntimeError, MemoryError) as error:
        return NO_MEMORY if lacks_memory(error) else str(error) or type(error).__name__
    return None
