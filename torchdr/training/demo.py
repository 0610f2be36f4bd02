"""Blurring and restoring the packaged photograph."""

from pathlib import Path

import torch

from torchdr.api import deblur
from torchdr.core.distributed import choose_device
from torchdr.files.images import read_image, write_image
from torchdr.files.picture import Picture
from torchdr.imaging import kernels
from torchdr.imaging.metrics import psnr
from torchdr.imaging.simulate import simulate

PHOTOGRAPH = Path(__file__).parents[1] / "data" / "cat.png"


def demo(output: Path, model: str = "tv", device: str = "auto") -> tuple[float, float]:
    """Write the blurred and restored pictures side by side, and return their PSNRs."""
    generator = torch.Generator().manual_seed(3)
    kernel = kernels.shake(25, generator=generator)
    observed, sharp = simulate(read_image(PHOTOGRAPH)[0].tensor(), kernel, 0.005, generator)
    restored = deblur(observed.to(choose_device(device)), kernel, model).cpu()
    gap = torch.ones_like(observed[..., :8])
    write_image(output, [Picture.from_tensor(torch.cat([observed, gap, restored], -1))])
    before, after = psnr(torch.stack([observed, restored]), sharp[None]).tolist()
    return before, after
