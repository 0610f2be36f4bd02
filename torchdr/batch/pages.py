"""Restoring the pages of files, with pages of one shape solved together, or as volumes."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchdr.api import find_model
from torchdr.batch.plan import Item
from torchdr.batch.settings import Settings
from torchdr.core.checks import check_data
from torchdr.files.picture import Picture
from torchdr.files.reports import Record
from torchdr.files.volumes import find_volumes
from torchdr.imaging.blind.estimation import restore_blind
from torchdr.imaging.light import to_linear, to_srgb
from torchdr.imaging.restore import Details, restore
from torchdr.solvers.forms.tensor import FusionError


@dataclass
class Loaded:
    """A file on its way through a job. `pictures` are replaced by their restored versions."""

    item: Item
    record: Record
    pictures: list[Picture]
    kernel: Tensor | None
    estimate: Tensor | None = None
    parts: dict[int, Record] = field(default_factory=dict)
    """How each page, or each volume, was restored."""
    seconds: float = 0.0
    error: str | None = None

    @property
    def has_volumes(self) -> bool:
        return self.kernel is not None and self.kernel.ndim == 4


Page = tuple[Loaded, int]


class PageRestorer:
    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.settings, self.device = settings, device
        self.model = find_model(settings.model)
        settings.options.check(self.model)

    def __call__(self, files: list[Loaded], advance: Callable[[float], object]) -> None:
        """`advance` is told the number of files, or the part of one, that gets done."""
        groups: dict[object, list[Page]] = defaultdict(list)
        for file in files:
            if file.has_volumes:
                file.error = _failure_of(self._restore_volumes, file, advance)
                continue
            for index, picture in enumerate(file.pictures):
                # A page without a kernel is restored by itself.
                kernel = (id(file), index) if file.kernel is None else file.kernel.shape
                shape = (picture.samples.shape[:2], picture.channels, kernel)
                groups[*shape, picture.has_white].append((file, index))
        for pages in groups.values():
            self._restore_or_split(pages, advance)

    def _restore_or_split(self, pages: list[Page], advance: Callable[[float], object]) -> None:
        """One bad page must not cost its batch, so a batch that fails is done singly."""
        share = sum(1 / len(file.pictures) for file, _ in pages)
        error = _failure_of(self._restore, pages, lambda part: advance(part * share))
        if error and len(pages) == 1:
            pages[0][0].error = error
        elif error:
            for page in pages:
                self._restore_or_split([page], advance)

    def _restore_volumes(self, file: Loaded, advance: Callable[[float], object]) -> None:
        assert file.kernel is not None
        started, volumes = time.perf_counter(), find_volumes(file.pictures, self.settings.axes)
        if unfit := [
            each.channels for each in volumes if len(file.kernel) not in (1, each.channels)
        ]:
            raise ValueError(
                f"it has {unfit[0]} channels, and the PSF {len(file.kernel)}; "
                "if its axes are misread, name them with --axes"
            )
        for index, volume in enumerate(volumes):
            options = replace(
                self.settings.options,
                has_white=volume.picture.has_white,
                dims=3,
                spacing=self.settings.spacing or volume.spacing,
            )
            stack = self._image(volume.picture)[None, None].to(self.device)
            check_data("image", stack)
            psf = file.kernel[volume.channel % len(file.kernel)]
            stack, (details,) = restore(
                stack, psf, self.model, options, advance=lambda part: advance(part / len(volumes))
            )
            volume.voxels[:] = np.moveaxis(volume.picture.with_tensor(stack[0, 0]).samples, 2, 0)
            file.parts[index] = _record(details) | {"spacing": options.spacing}
        file.seconds = time.perf_counter() - started

    def _restore(self, pages: list[Page], advance: Callable[[float], object]) -> None:
        started, linear = time.perf_counter(), self.settings.linear
        images = torch.stack([self._image(file.pictures[index]) for file, index in pages])
        check_data("image", images)
        first_file, first_index = pages[0]
        options = replace(
            self.settings.options, has_white=first_file.pictures[first_index].has_white
        )
        images, estimate = images.to(self.device), {}
        if given := [
            k.view(-1, *k.shape[-2:]) for file, _ in pages if (k := file.kernel) is not None
        ]:
            result, details = restore(
                images, torch.stack(given), self.model, options, advance=advance
            )
        else:
            image, found, kernel = restore_blind(images[0], self.model, options, advance)
            result, details, first_file.estimate = image[None], [found], kernel.cpu()
            estimate = {"estimated_kernel": [list(map(_rounded, row)) for row in kernel.tolist()]}
        del images
        for image, found, (file, index) in zip(result, details, pages, strict=True):
            if linear:
                for plane in image:
                    plane.copy_(to_srgb(plane))
            file.pictures[index] = file.pictures[index].with_tensor(image)
            file.parts[index] = _record(found) | estimate
        for file, _ in pages:
            file.seconds += (time.perf_counter() - started) / len(pages)

    def _image(self, picture: Picture) -> Tensor:
        image = picture.tensor()
        if self.settings.linear:
            if picture.colours not in ("grey", "rgb"):
                raise ValueError(f"linear light needs a grey or RGB image, not {picture.colours}")
            for plane in image:
                plane.copy_(to_linear(plane))
        return image


def _failure_of(work: Callable[..., None], *arguments: object) -> str | None:
    """Why the work failed. The error itself is let go, since its traceback holds the batch."""
    try:
        work(*arguments)
    except (FusionError, torch.AcceleratorError):
        raise  # These would fail every later file too.
    except (ValueError, RuntimeError, MemoryError) as error:
        if isinstance(error, MemoryError | torch.OutOfMemoryError):
            return "there is not enough memory; try a smaller --tile"
        return str(error) or type(error).__name__
    return None


def _record(details: Details) -> Record:
    return {
        "noise": _rounded(details.noise),
        "weight": None if details.weight is None else _rounded(details.weight),
        "iterations": details.iterations,
        "warning": details.caution,
    }


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
