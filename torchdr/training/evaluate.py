"""Scoring models on sharp images that are blurred for the purpose."""

import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchdr.api import deblur, find_model
from torchdr.core.distributed import choose_device
from torchdr.files.images import find_images, read_image
from torchdr.imaging.metrics import psnr, ssim
from torchdr.imaging.simulate import simulate

_SSIM_WINDOW = 11


class Score(NamedTuple):
    """Means over the images."""

    model: str
    psnr: float
    ssim: float
    seconds: float


def evaluate(
    folder: Path,
    kernel: Tensor,
    models: Sequence[str],
    noise: float = 0.01,
    *,
    seed: int = 0,
    device: str = "auto",
    progress: bool = False,
) -> list[Score]:
    """A score for the blurred images, and one for each model. No model is told the noise."""
    if not (paths := find_images(folder)):
        raise ValueError(f"there are no images in the folder {folder}")
    for model in models:
        find_model(model)
    generator, target = torch.Generator().manual_seed(seed), choose_device(device)
    rows: dict[str | None, list[tuple[float, float, float]]] = {m: [] for m in (None, *models)}
    for path in tqdm(paths, unit="image", disable=not progress):
        image = read_image(path)[0].unit_range()
        if any(image.shape[dim] < kernel.shape[dim] - 1 + _SSIM_WINDOW for dim in (-2, -1)):
            raise ValueError(f"{path} is too small to blur with this kernel and then score")
        observed, sharp = simulate(image, kernel, noise, generator)
        for name, scores in rows.items():
            started = time.perf_counter()
            result = deblur(observed.to(target), kernel, name).cpu() if name else observed
            seconds = time.perf_counter() - started
            pair = result[None], sharp[None]
            scores.append((float(psnr(*pair)), float(ssim(*pair)), seconds))
    return [
        Score(name or "blurred", *map(statistics.fmean, zip(*scores, strict=True)))
        for name, scores in rows.items()
    ]
