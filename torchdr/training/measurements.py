"""Random operators to train on. Each function takes the (C, H, W) of an image."""

import functools
import math
import runpy
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchdr import operators as op
from torchdr.imaging import kernels
from torchdr.operators.base import Shape
from torchdr.training.camera import random_kernel
from torchdr.training.config import KernelKind
from torchdr.training.draws import chance, choice, log_uniform, uniform
from torchdr.training.photographs import smooth_phase

Maker = Callable[[Shape], op.LinearOperator]

_KERNELS: list[KernelKind] = ["shake", "gaussian", "gaussian", "disk", "motion"]
# A projection sums many pixels, so at this norm its noise harms about as much as a photograph's.
_CT_NORM = 4.0


def denoising(shape: Shape) -> op.LinearOperator:
    return op.Identity()


def inpainting(shape: Shape) -> op.LinearOperator:
    """Scattered pixels are lost, in each channel or in all, and sometimes bars and blocks."""
    has_holes = chance(0.3)
    kept = 1 if has_holes and chance(0.6) else uniform(0.1, 0.9)
    mask = torch.rand(shape[0] if chance(0.3) else 1, *shape[1:]) <= kept
    for _ in range(has_holes * math.ceil(uniform(0.3, 1.5) * shape[1] * shape[2] / 32**2)):
        top, left = (choice(range(side)) for side in shape[1:])
        rows = round(log_uniform(2, 40))
        mask[:, top : top + rows, left : left + round(uniform(40, 200) / rows)] = False
    return op.Diagonal(mask)


def blur(shape: Shape) -> op.LinearOperator:
    size = choice(range(7, min(26, *shape[1:]), 2))
    kernel = random_kernel(choice(_KERNELS), size)
    return op.Blur(kernel, choice(["circular", "symmetric", "valid"]))


def zoom(shape: Shape) -> op.LinearOperator:
    """Two to four times, after a Gaussian, a box or a bicubic filter."""
    factor = choice([2, 3, 4])
    if chance(0.6):
        kernel = kernels.gaussian(4 * factor + 1, factor * uniform(0.25, 0.7))
    else:
        line = _bicubic(factor) if chance(0.7) else torch.ones(factor)
        kernel = line.outer(line) / line.sum().square()
    return op.Subsample(factor) @ op.Blur(kernel, choice(["circular", "symmetric"]))


def mri(shape: Shape) -> op.LinearOperator:
    """Lines or points of k-space, with its middle, from one coil or four."""
    share = 1 / log_uniform(2, 8)
    down, across = (torch.linspace(-1, 1, side) for side in shape[1:])
    distance = across.abs() if chance(0.75) else down[:, None].hypot(across)
    density = (1.5 - distance) ** uniform(0, 5)
    middle = distance <= distance.quantile(share * uniform(0.15, 0.4))
    sampled = middle | (torch.rand(distance.shape) < 0.75 * share * density / density.mean())
    if distance.ndim == 1 and chance(0.25):
        sampled = middle | (torch.arange(len(across)) % round(1 / share) == 0)
    scan = op.Diagonal(sampled) @ op.Fourier(centred=True)
    if chance(0.6):
        return scan
    places = uniform(1.5, 2.5) * (0.5j * math.pi * (torch.arange(4) + uniform(0, 1))).exp()
    coils = 1 / (places[:, None, None] - (down[:, None] + 1j * across))
    coils = coils * (1j * smooth_phase(shape[1:])).exp()
    return scan @ op.Diagonal((coils / coils.norm(dim=0))[None])


def ct(shape: Shape) -> op.LinearOperator:
    """Parallel beams from a few views over half a turn, or over a third of one."""
    return _projector(*shape[1:], *choice([(16, 180), (24, 180), (36, 180), (60, 180), (40, 120)]))


BUILT_IN: dict[str, Maker] = {f.__name__: f for f in (denoising, inpainting, blur, zoom, mri, ct)}
IMAGE_KINDS = {"mri": "complex", "ct": "grey"}


def maker(name: str) -> Maker:
    """One of `BUILT_IN`, or the function that "file.py:function" names. That file is run."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    file, _, function = name.rpartition(":")
    if not file:
        raise ValueError(
            f"the operator {name!r} is neither 'file.py:function' nor one of {', '.join(BUILT_IN)}"
        )
    if not Path(file).is_file():
        raise ValueError(f"the operator {name!r} names a file that does not exist")
    if not callable(make := runpy.run_path(file).get(function)):
        raise ValueError(f"{file} defines no function {function!r}")

    def checked(shape: Shape) -> op.LinearOperator:
        if not isinstance(operator := make(tuple(shape)), op.LinearOperator):
            raise ValueError(
                f"{name} returned {type(operator).__name__}, not a LinearOperator; wrap it with "
                "operators.FromCallable or interop.from_deepinv"
            )
        return operator

    return checked


def _bicubic(factor: int) -> Tensor:
    t = torch.linspace(-2, 2, 4 * factor + 1).abs()
    return torch.where(t < 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)


@functools.lru_cache(maxsize=8)
def _projector(rows: int, columns: int, views: int, degrees: int) -> op.LinearOperator:
    """Each pixel is shared between the two detectors that are nearest to its shadow.

    It is not `op.Radon`, since the packaged weights' configs must give the results that they did.
    """
    detectors = math.ceil(math.hypot(rows, columns)) + 2
    angles = torch.arange(views).view(-1, 1, 1) * math.radians(degrees) / views
    down, across = (torch.arange(side) - (side - 1) / 2 for side in (rows, columns))
    shadow = (down[:, None] * angles.sin() + across * angles.cos() + (detectors - 1) / 2).flatten(1)
    below = shadow.long() + detectors * torch.arange(views)[:, None]
    pixels = torch.arange(rows * columns).repeat(2 * views)
    indices = torch.stack([torch.cat([below, below + 1]).flatten(), pixels])
    values = torch.cat([1 - shadow.frac(), shadow.frac()]).flatten()
    values = values * _CT_NORM / math.sqrt(views * math.sqrt(rows * columns))
    size = views * detectors, rows * columns
    return op.Matrix(torch.sparse_coo_tensor(indices, values, size, check_invariants=True))
