"""`deblur` as what a job does."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchdr.api import checkpoint_of, find_model
from torchdr.batch.processors.base import Layout, OnTile, Processor, Recipe, Survey, Work
from torchdr.batch.processors.kernel_source import KernelSource, digest, fitted
from torchdr.batch.regions import Tiling
from torchdr.batch.settings import Settings
from torchdr.files.kernels import Described, encode_kernel
from torchdr.files.reports import Record
from torchdr.imaging import tiles
from torchdr.imaging.blind.finding import Finding
from torchdr.imaging.chunks import Advance
from torchdr.imaging.dispatch import deblurred
from torchdr.imaging.light import to_linear, to_srgb
from torchdr.imaging.measure.psf import BACKGROUND_NOTE
from torchdr.imaging.models.base import Model
from torchdr.imaging.options import Details, Options
from torchdr.imaging.surveyed import Surveyed
from torchdr.operators.grid import Grid


class Deblurring(Processor):
    def __init__(self, kernel: Tensor | Grid | None, settings: Settings) -> None:
        given = settings.kernel if kernel is None else kernel
        self.kernels = KernelSource(given, settings.kernel_dims, settings.linear)
        if settings.save_kernel is not None and given is not None:
            raise ValueError(
                "--save-kernel saves an estimated kernel, so it cannot go with --kernel"
            )
        if settings.varying is not None and given is not None:
            raise ValueError("--varying describes an estimated blur, so it cannot go with --kernel")
        self.settings, self.model, self.options = (
            settings,
            find_model(settings.model),
            settings.options,
        )
        self.options.check(self.model)
        if Path(settings.save_kernel or "").suffix.lower() in (".tif", ".tiff", ".png"):
            if settings.varying:
                raise ValueError(
                    f"a grid is saved as .csv, .tsv, .txt or .npy, not as {settings.save_kernel}"
                )
            self.options = replace(self.options, varying=False)
        checkpoint = checkpoint_of(settings.model)
        weights = checkpoint and hashlib.sha256(checkpoint.read_bytes()).hexdigest()
        self.fingerprint = settings.digest(model=weights or settings.model)
        self.files = [*self.kernels.paths, *([checkpoint] if checkpoint else [])]

    def recipe_for(self, name: Path) -> Recipe:
        return _WithKernel(self, self.kernels.for_image(name))


class _WithKernel(Recipe):
    takes_channels_apart = restores = True

    def __init__(self, job: Deblurring, found: Described | None) -> None:
        self.job, self.found, self.digest = job, found, digest(found and found.kernel)
        self.dims = (
            3 if found and isinstance(found.kernel, Tensor) and found.kernel.ndim == 4 else 2
        )
        self.works: list[Restoring] = []

    def work_for(self, layout: Layout) -> Work:
        settings, found = self.job.settings, self.found
        if layout.colours == "mosaic":
            raise ValueError("it is a colour camera's Bayer mosaic; demosaic it first")
        if settings.linear and layout.colours not in ("grey", "rgb"):
            raise ValueError(f"linear light needs a grey or RGB image, not {layout.colours}")
        if settings.save_kernel is not None and self.works:
            raise ValueError("each page gets its own kernel, which one file cannot hold")
        options = replace(self.job.options, white=layout.has_white, dims=self.dims)
        if self.dims == 3:
            options = replace(options, spacing=settings.spacing or layout.spacing)
            if settings.spacing and layout.spacing:  # It may be in any unit.
                across = layout.spacing[-1] / settings.spacing[-1]
                layout = layout._replace(spacing=tuple(across * a for a in settings.spacing))
        work = Restoring(
            found and found.kernel, self.job.model, options, layout.sides, settings.linear
        )
        if found and isinstance(kernel := found.kernel, Tensor):
            kernel = kernel.reshape(-1, *kernel.shape[-self.dims :])
            finds = "background" in options.allowed
            work.kernel, work.notes, work.had_background = fitted(found, kernel, layout, finds)
        self.works[:] = [work]
        return work

    def estimate(self, path: Path) -> bytes | None:
        finding = self.works[0].finding if self.works else None
        return encode_kernel(finding.kernel, path) if finding else None


@dataclass(eq=False)
class Restoring(Work):
    kernel: Tensor | Grid | None
    """A tensor is (C or 1, ...)."""
    model: Model
    options: Options
    sides: Sequence[int]
    linear: bool = False
    notes: Sequence[str] = ()
    had_background: bool = False
    finding: Finding | None = None
    needs_survey = True

    @property
    def kind(self) -> object:  # type: ignore[override]
        """An image with a grid, or without a kernel, is restored by itself."""
        if not isinstance(self.kernel, Tensor):
            return self
        return self.kernel.shape, self.options.white, self.options.spacing

    def run(
        self, batch: Sequence[Work], images: Tensor, seen: Tensor | None, advance: Advance
    ) -> tuple[Tensor, list[Record]]:
        works = [each for each in batch if isinstance(each, Restoring)]
        kernels = [each.kernel for each in works if isinstance(each.kernel, Tensor)]
        kernel = torch.stack(kernels) if kernels else self.kernel
        result, details = deblurred(
            self._masked(images, seen), kernel, self.model, self.options, seen, advance
        )
        self.finding = details[0].finding
        return self._stored(result), [a._record(b) for a, b in zip(works, details, strict=True)]

    def tiling(self) -> Tiling | None:
        if not isinstance(self.kernel, Tensor):
            return None
        return Tiling(
            *tiles.cores(self.sides, self.kernel.shape[1:], self.options.tile, self.model.voxels)
        )

    def prepared(self, images: Tensor) -> Tensor:
        """In place, plane by plane, since the images are the job's own and may be large."""
        for plane in images.flatten(0, 1) if self.linear else ():
            plane.copy_(to_linear(plane))
        return images

    def on_tiles(self, survey: Survey | None) -> OnTile:
        assert survey is not None
        assert isinstance(self.kernel, Tensor)
        surveyed = Surveyed(*survey, self.sides, self.kernel[None], self.model, self.options)

        def restored(images: Tensor, seen: Tensor | None) -> tuple[Tensor, Record]:
            result, details = surveyed.restore(self._masked(images, seen), seen)
            return self._stored(result), self._record(details)

        return restored

    def _masked(self, images: Tensor, seen: Tensor | None) -> Tensor:
        return self.prepared(images if seen is None else images.masked_fill_(~seen, 0))

    def _stored(self, result: Tensor) -> Tensor:
        for plane in result.flatten(0, 1) if self.linear else ():
            plane.copy_(to_srgb(plane))
        return result

    def _record(self, details: Details) -> Record:
        guesses = {"background": BACKGROUND_NOTE} if self.had_background else {}
        guesses |= details.guesses
        record: Record = {
            "noise": _rounded(details.noise),
            "weight": None if details.weight is None else _rounded(details.weight),
            "iterations": details.iterations,
            "bounds": [_rounded(end) if math.isfinite(end) else None for end in details.bounds],
            "offset": _rounded(details.offset),
            "guesses": guesses,
            "warning": details.caution,
            "masked": details.unseen,
            "notes": [*self.notes, *guesses.values()],
            # A photograph's highlights may well reach white, but a star's peak is then lost.
            "minds_white": details.is_peaky,
        }
        record |= {"spacing": self.options.spacing} if self.options.dims == 3 else {}
        return record | (_record_of_blur(details.finding) if details.finding else {})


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
