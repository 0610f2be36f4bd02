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
from torchdr.core.memory import NO_MEMORY, lacks_memory
from torchdr.files.grids import GRID_SUFFIXES
from torchdr.files.picture import Picture
from torchdr.files.reports import Record
from torchdr.files.volumes import Volume, find_volumes
from torchdr.imaging.blind.estimation import restore_blind
from torchdr.imaging.blind.finding import Finding
from torchdr.imaging.light import to_linear, to_srgb
from torchdr.imaging.measure.psf import BACKGROUND_NOTE, cleaned, resampled
from torchdr.imaging.options import Details, Options
from torchdr.imaging.restore import restore
from torchdr.operators.grid import Grid
from torchdr.solvers.forms.tensor import FusionError

# Voxel sizes within this share of each other differ only by their rounding.
_SAME_VOXEL = 0.01
# Sizes that differ by more than this factor come from a wrong unit.
_MOST_RESAMPLING = 20


@dataclass
class Loaded:
    """A file on its way through a job. `pictures` are replaced by their restored versions."""

    item: Item
    record: Record
    pictures: list[Picture]
    kernel: Tensor | Grid | None
    psf_voxel: tuple[float, ...] | None = None
    """The voxel's size in microns, if the file of a PSF states it."""
    estimate: Tensor | Grid | None = None
    parts: dict[int, Record] = field(default_factory=dict)
    """How each page, or each volume, was restored."""
    seconds: float = 0.0
    error: str | None = None

    @property
    def has_volumes(self) -> bool:
        return isinstance(self.kernel, Tensor) and self.kernel.ndim == 4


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
                # A page with a grid, or without a kernel, is restored by itself.
                kernel = file.kernel.shape if isinstance(file.kernel, Tensor) else (id(file), index)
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
        assert isinstance(file.kernel, Tensor)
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
                white=volume.picture.has_white,
                dims=3,
                spacing=self.settings.spacing or volume.series.spacing,
            )
            picture = volume.picture
            stack, seen = self._images([picture], lambda each: each[None])
            psf, notes = _fitted(
                file.kernel[volume.channel % len(file.kernel)], file.psf_voxel, volume, options
            )
            stack, (details,) = restore(
                stack,
                psf,
                self.model,
                options,
                seen=seen,
                advance=lambda part: advance(part / len(volumes)),
            )
            record = _record(details, picture, stack[0, 0])
            record["notes"][:0] = notes
            volume.voxels[:] = np.moveaxis(picture.with_tensor(stack[0, 0]).samples, 2, 0)
            file.parts[index] = record | {"spacing": options.spacing}
        file.seconds = time.perf_counter() - started

    def _restore(self, pages: list[Page], advance: Callable[[float], object]) -> None:
        started, linear = time.perf_counter(), self.settings.linear
        images, seen = self._images([file.pictures[index] for file, index in pages])
        first_file, first_index = pages[0]
        options = replace(self.settings.options, white=first_file.pictures[first_index].has_white)
        estimate: Record = {}
        if given := [
            k.view(-1, *k.shape[-2:]) for file, _ in pages if isinstance(k := file.kernel, Tensor)
        ]:
            result, details = restore(
                images, torch.stack(given), self.model, options, seen=seen, advance=advance
            )
        elif isinstance(grid := first_file.kernel, Grid):
            result, details = restore(images, grid, self.model, options, seen=seen, advance=advance)
        else:
            saved = first_file.item.kernel_target
            if saved and saved.suffix.lower() not in GRID_SUFFIXES:
                options = replace(options, varying=False)
            image, found = restore_blind(
                images[0], self.model, options, None if seen is None else seen[0], advance
            )
            finding = found.finding
            result, details, first_file.estimate = image[None], [found], finding.kernel
            estimate = _record_of_blur(finding)
        del images
        for image, found, (file, index) in zip(result, details, pages, strict=True):
            if linear:
                for plane in image:
                    plane.copy_(to_srgb(plane))
            file.parts[index] = _record(found, file.pictures[index], image) | estimate
            file.pictures[index] = file.pictures[index].with_tensor(image)
        for file, _ in pages:
            file.seconds += (time.perf_counter() - started) / len(pages)

    def _images(
        self, pictures: list[Picture], shaped: Callable[[Tensor], Tensor] = lambda each: each
    ) -> tuple[Tensor, Tensor | None]:
        """A batch on the device, and which of its pixels are data."""
        images = torch.stack([shaped(self._image(each)) for each in pictures]).to(self.device)
        masks = [each.seen() for each in pictures]
        if all(each is None for each in masks):
            check_data("image", images)
            return images, None
        seen = torch.ones_like(images, dtype=torch.bool)
        for own, mask in zip(seen, masks, strict=True):
            if mask is not None:
                own.copy_(shaped(torch.from_numpy(np.moveaxis(mask, 2, 0).copy())))
        if not seen.flatten(1).any(1).all():
            check_data("image", images)
        check_data("image", images.masked_fill_(~seen, 0))
        return images, seen[:, :1] if (seen == seen[:, :1]).all() else seen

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
        return NO_MEMORY if lacks_memory(error) else str(error) or type(error).__name__
    return None


def _fitted(
    psf: Tensor, voxel: tuple[float, ...] | None, volume: Volume, options: Options
) -> tuple[Tensor, list[str]]:
    """The PSF on the stack's voxels, where both files state a size, and what was done."""
    if voxel is None or options.spacing is None or not volume.series.has_unit:
        return psf, []
    # --spacing may be in any unit, so it counts only by its proportions.
    across = (volume.series.spacing or options.spacing)[-1] / options.spacing[-1]
    wanted = [across * each for each in options.spacing]
    steps = [new / old for new, old in zip(wanted, voxel, strict=True)]
    if all(abs(step - 1) < _SAME_VOXEL for step in steps):
        return psf, []
    sizes = [" × ".join(f"{size:.4g}" for size in each) for each in (voxel, wanted)]
    if max(*steps, *(1 / step for step in steps)) > _MOST_RESAMPLING:
        raise ValueError(
            f"the PSF's voxels are {sizes[0]} µm, and the stack's {sizes[1]}; "
            "one of the files must have the wrong unit"
        )
    note = f"the PSF was resampled from voxels of {sizes[0]} µm to {sizes[1]}"
    clean, had_background = cleaned(psf[None, None], volume.voxels.shape)
    return resampled(clean[0, 0], steps), [note, *[BACKGROUND_NOTE] * had_background]


def _record(details: Details, picture: Picture, result: Tensor) -> Record:
    # A photograph's highlights may well reach white, but a bead's or a star's peak is then lost.
    clipped = picture.overflows(result, counts_white=details.is_peaky)
    overflow = (
        f"{clipped} values no longer fit {picture.samples.dtype}, and were held at its limit; "
        "to get their true height, convert the input to floats"
    )
    return {
        "noise": _rounded(details.noise),
        "weight": None if details.weight is None else _rounded(details.weight),
        "iterations": details.iterations,
        "warning": "; ".join(filter(None, (details.caution, overflow * bool(clipped)))) or None,
        "masked": details.unseen,
        "clipped": clipped,
        "notes": list(details.guesses.values()),
    }


def _record_of_blur(finding: Finding) -> Record:
    size, angle = (each and _rounded(each) for each in (finding.size, finding.angle))
    blur = {"outcome": finding.outcome, "kind": finding.kind, "size": size, "angle": angle}
    record: Record = {"blur": blur | {"text": str(finding)}}
    if isinstance(kernel := finding.kernel, Grid):
        record["estimated_grid"] = [list(map(_rows, row)) for row in kernel.tensor.cpu()]
        kernel = kernel.tensor[len(kernel.tensor) // 2, kernel.tensor.shape[1] // 2]
    return record | {"estimated_kernel": _rows(kernel)}


def _rows(kernel: Tensor) -> list[list[float]]:
    return [list(map(_rounded, row)) for row in kernel.tolist()]


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
