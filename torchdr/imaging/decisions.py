"""Measuring whole images and deciding how to restore them, before any is cut into tiles."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.core.checks import readable
from torchdr.imaging.checked_kernel import Blurring, is_centred_on_corner
from torchdr.imaging.measure import faults
from torchdr.imaging.measure.scene import Moments, Scene, measure
from torchdr.imaging.models.base import Model, Task
from torchdr.imaging.options import Details, Options, per_image

STUCK = "{} pixels were taken for stuck ones, and replaced by their neighbours"
_CORNER_CAUTION = (
    "the kernel seems to be centred on its corner, as for an FFT, but its centre must be its "
    "middle pixel; use torch.fft.fftshift(kernel, dim={dims}), or numpy.fft.fftshift"
)


class Decision(NamedTuple):
    """For some images of a batch that take the same steps."""

    samples: list[int]
    task: Task
    details: list[Details]


class _Facts(NamedTuple):
    """What the host must know of one image. In a CUDA graph it knows nothing."""

    darkest: float = 0
    brightest: float = 0
    noise: float = 0
    weight: float = 0
    lower: float = 0
    upper: float = 0
    black: float = 0
    seams: float = 0
    is_peaky: float = 0
    has_gaps: float = 0
    has_corner_kernel: float = 0


def decide(
    observed: Tensor,
    blurring: Blurring,
    seen: Tensor | None,
    moments: Moments,
    model: Model,
    options: Options,
) -> Iterator[Decision]:
    """`observed` may be only a sample of an image too large to hold, whose `moments` these are."""
    kernel, guesses, batch = blurring.kernel.to(observed), options.allowed, len(observed)
    noise, weight = (per_image(n, getattr(options, n), observed) for n in ("noise", "weight"))

    def measured(moments: Moments) -> Scene:
        error = options.kernel_error * model.allows_for_kernel
        given = observed, kernel, noise, options.bounds, seen, moments, error
        return measure(*given, photons=model.photons, white=options.white, guesses=guesses)

    scene, stuck, blown = measured(moments), [0] * batch, [0] * batch
    if "stuck" in guesses and model.minds_outliers:
        observed, stuck = faults.without_stuck_pixels(observed, kernel, scene.noise)
        scene = measured(Moments.of(observed, seen)) if any(stuck) else scene
    if "highlights" in guesses and model.blown_iterations:
        blown = faults.blown_pixels(observed, kernel, scene)
    weight = model.weight(scene, observed.shape[1], options.dims) if weight is None else weight
    facts = _read(scene, kernel, weight, seen)

    whole = Task(observed, kernel, scene, weight, 0, options.fused, gains=options.gains, seen=seen)
    if blurring.grid is not None:
        frame = ((0, observed.shape[2] - 1), (0, observed.shape[3] - 1))
        whole = whole._replace(grid=blurring.grid.to(observed), frame=frame)
    kinds = [(n > 0, bool(a.is_peaky), bool(a.has_gaps)) for n, a in zip(blown, facts, strict=True)]
    for is_blown, is_peaky, has_gaps in dict.fromkeys(kinds):
        samples = [i for i, each in enumerate(kinds) if each == (is_blown, is_peaky, has_gaps)]
        task = whole if len(samples) == batch else whole.select(samples)
        task = task._replace(
            is_blown=is_blown, is_peaky=is_peaky, seen=task.seen if has_gaps else None
        )
        task = task._replace(iterations=options.iterations or model.iterations_for(task))
        details = [_details(facts[i], stuck[i], blown[i], task, model) for i in samples]
        yield Decision(samples, task, details)


def _read(scene: Scene, kernel: Tensor, weight: Tensor | None, seen: Tensor | None) -> list[_Facts]:
    """In one read from the device."""
    if not readable(scene.noise):
        return [_Facts(has_gaps=seen is not None)] * len(scene.noise)
    zeros = torch.zeros_like(scene.noise)
    columns = torch.broadcast_tensors(
        *(scene.darkest, scene.brightest, scene.noise, zeros if weight is None else weight),
        *(scene.lower, scene.upper, scene.black, scene.seams, scene.is_peaky),
        zeros if seen is None else ~seen.flatten(1).all(1),
        is_centred_on_corner(kernel),
    )
    return [_Facts(*row) for row in torch.stack(columns, 1).tolist()]


def _details(facts: _Facts, stuck: int, blown: int, task: Task, model: Model) -> Details:
    found = {
        "stuck": (stuck, STUCK),
        "highlights": (blown, "{} pixels at the brightest value were taken for blown highlights"),
        "jpeg": (facts.seams, "the seams of JPEG blocks raised the noise to {:.3g}"),
        "offset": (facts.black, "the level {:.4g} was taken for the camera's offset"),
    }
    caution = model.caution(facts.darkest, facts.brightest, facts.noise)
    if task.is_peaky and not task.is_blown:
        caution = model.peaky_caution or caution
    if facts.has_corner_kernel:
        caution = _CORNER_CAUTION.format(dims=tuple(range(-len(task.gains), 0)))
    return Details(
        noise=facts.noise,
        weight=None if task.weight is None else facts.weight,
        iterations=task.iterations,
        bounds=(facts.lower, facts.upper),
        offset=facts.black,
        guesses={name: text.format(value) for name, (value, text) in found.items() if value},
        caution=caution,
        is_peaky=task.is_peaky,
    )
