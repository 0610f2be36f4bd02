"""`deblur` as what a job does: which kernel and options each image gets."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from torchdr.api import checkpoint_of, find_model
from torchdr.batch.outcome import Outcome
from torchdr.batch.processors.base import Layout, Processor, Recipe, Work
from torchdr.batch.processors.kernel_source import KernelSource, digest, fitted
from torchdr.batch.processors.restoring import Restoring
from torchdr.batch.settings import Settings
from torchdr.files.kernels import Described, encode_kernel
from torchdr.imaging.optics import Optics, psf_for
from torchdr.operators.grid import Grid

_FROM_THE_FILE = "microscope"


class Deblurring(Processor):
    def __init__(self, kernel: Tensor | Grid | None, settings: Settings) -> None:
        given = settings.kernel if kernel is None else kernel
        if settings.save_kernel is not None and given is not None:
            raise ValueError(
                "--save-kernel saves an estimated kernel, so it cannot go with --kernel"
            )
        if settings.varying is not None and given is not None:
            raise ValueError("--varying describes an estimated blur, so it cannot go with --kernel")
        self.kernels = None
        if (
            settings.kernel != _FROM_THE_FILE
            or kernel is not None
            or os.path.exists(_FROM_THE_FILE)
        ):
            self.kernels = KernelSource(given, settings.kernel_dims, settings.linear)
        self.settings, self.options = settings, settings.options
        self.model = None if settings.model is None else find_model(settings.model)
        self.options.check(self.model)
        if Path(settings.save_kernel or "").suffix.lower() in (".tif", ".tiff", ".png"):
            if settings.varying:
                raise ValueError(
                    f"a grid is saved as .csv, .tsv, .txt or .npy, not as {settings.save_kernel}"
                )
            self.options = replace(self.options, varying=False)
        self.files = list(self.kernels.paths if self.kernels else ())
        # In the digest, "tv" is the default, so that the reports of earlier releases still match.
        model = {None: "tv", "tv": "only tv"}.get(settings.model, settings.model)
        if checkpoint := None if settings.model is None else checkpoint_of(settings.model):
            model = hashlib.sha256(checkpoint.read_bytes()).hexdigest()
            self.files.append(checkpoint)
        self.fingerprint = settings.digest(model=model)

    def recipe_for(self, name: Path) -> Recipe:
        if self.kernels is None:
            return _FromOptics(self)
        found = self.kernels.for_image(name)
        return _WithKernel(self, found) if found else _WithoutKernel(self)


class _Restorer(Recipe):
    takes_channels_apart = restores = True

    def __init__(self, job: Deblurring) -> None:
        self.job = job
        self.works: dict[Layout, Work] = {}

    def work_for(self, layout: Layout) -> Work:
        if layout not in self.works:
            self.works[layout] = self._with_kernel(*self._without_kernel(layout))
        return self.works[layout]

    def _with_kernel(self, work: Restoring, layout: Layout) -> Work:
        raise NotImplementedError

    def _without_kernel(self, layout: Layout) -> tuple[Restoring, Layout]:
        settings = self.job.settings
        if layout.colours == "mosaic":
            raise ValueError("it is a colour camera's Bayer mosaic; demosaic it first")
        if settings.linear and layout.colours not in ("grey", "rgb"):
            raise ValueError(f"linear light needs a grey or RGB image, not {layout.colours}")
        options = replace(self.job.options, white=layout.white, dims=len(layout.sides))
        if options.dims == 3:
            options = replace(options, spacing=settings.spacing or layout.spacing)
            if settings.spacing and layout.spacing:  # It may be in any unit.
                across = layout.spacing[-1] / settings.spacing[-1]
                layout = layout._replace(spacing=tuple(across * a for a in settings.spacing))
        return Restoring(None, self.job.model, options, layout.sides, settings.linear), layout


class _WithoutKernel(_Restorer):
    digest = "estimated"

    def __init__(self, job: Deblurring) -> None:
        super().__init__(job)
        self.latest: Restoring | None = None

    def work_for(self, layout: Layout) -> Work:
        if layout.is_slice and self.job.settings.dims is None:
            raise ValueError(
                "it is a z-stack, whose blur cannot be estimated; give --kernel, such as "
                "--kernel microscope, or --dims 2 to take each slice for a photograph"
            )
        work, _ = self._without_kernel(layout)
        # The same page comes again, without a white, if its result outgrows its integers.
        is_retry = self.latest and self.latest.finding
        if self.job.settings.save_kernel is not None and self.latest and not is_retry:
            raise ValueError("each page gets its own kernel, which one file cannot hold")
        self.latest = work
        return work

    def estimate(self, path: Path) -> bytes | None:
        finding = self.latest and self.latest.finding
        return encode_kernel(finding.kernel, path) if finding else None


class _WithKernel(_Restorer):
    def __init__(self, job: Deblurring, found: Described) -> None:
        super().__init__(job)
        self.found, self.digest = found, digest(found.kernel)
        self.dims = 3 if isinstance(found.kernel, Tensor) and found.kernel.ndim == 4 else 2
        if found.optics and self.dims == 3:
            self.digest += " as large as the stack"

    def _with_kernel(self, work: Restoring, layout: Layout) -> Work:
        if self.found.optics:
            return _with_optics(work, *self.found.optics)
        if isinstance(kernel := self.found.kernel, Grid):
            return replace(work, kernel=kernel)
        kernel = kernel.reshape(-1, *kernel.shape[-len(layout.sides) :])
        kernel, known = fitted(self.found, kernel, layout, "background" in work.options.allowed)
        return replace(work, kernel=kernel, known=known)


class _FromOptics(_Restorer):
    """Each channel gets the PSF of the optics that its file states."""

    def __init__(self, job: Deblurring) -> None:
        super().__init__(job)
        self.dims = job.settings.kernel_dims
        self.digest = f"microscope {self.dims}"

    def _with_kernel(self, work: Restoring, layout: Layout) -> Work:
        channels = layout.optics if len(layout.optics) == layout.channels else ()
        optics = channels[layout.channel] if channels else Optics()
        if optics.wavelength is None and any(each.wavelength for each in channels):
            copy, note = Work(), f"channel {layout.channel} states no emission, and was copied"
            copy.copied = Outcome(notes=[note], optics={str(layout.channel): None})
            return copy
        spacing = layout.spacing if layout.unit == "µm" else None
        needed = {
            "the numerical aperture": optics.aperture,
            "the emission wavelength": optics.wavelength,
            "the immersion's index": optics.index,
            "the voxel's size" if len(layout.sides) == 3 else "the pixel's size": spacing,
        }
        if spacing is None or not all(needed.values()):
            missing = ", ".join(name for name, value in needed.items() if not value)
            form = "SLICE:PIXEL" if len(layout.sides) == 3 else "PIXEL"
            raise ValueError(
                f"it does not state {missing}; give all in micrometres, as --kernel "
                f"microscope:APERTURE:WAVELENGTH:INDEX:{form}"
            )
        stated = {name: getattr(optics, name) for name in ("aperture", "wavelength", "index")}
        notes = ["it is confocal, so the PSF is the square of a widefield one"]
        known = Outcome(
            notes=notes if optics.is_confocal else [], optics={str(layout.channel): stated}
        )
        return replace(_with_optics(work, optics, spacing), known=known)


def _with_optics(work: Restoring, optics: Optics, spacing: tuple[float, ...]) -> Restoring:
    """Such a PSF is exact, so its haze is no background."""
    options = work.options.without("background")
    if options.dims == 3 and options.spacing is None:
        options = replace(options, spacing=spacing)
    return replace(work, kernel=psf_for(optics, spacing, tuple(work.sides))[None], options=options)
