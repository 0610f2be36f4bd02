"""Blurring and restoring the packaged photograph."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdr.api import checkpoint_of, deblur, estimate_kernel
from torchdr.core.distributed import choose_device
from torchdr.files.images import encode_image, read_image
from torchdr.files.outputs.destination import Destination
from torchdr.files.outputs.ledger import Origin
from torchdr.files.picture import Picture
from torchdr.imaging import kernels
from torchdr.imaging.blind.kernel_fit import kernels_of
from torchdr.imaging.blind.shaping import centred
from torchdr.imaging.metrics import psnr
from torchdr.imaging.simulate import simulate

PHOTOGRAPH = Path(__file__).parents[1] / "data" / "cat.png"


def demo(
    output: Path, model: str = "tv", device: str = "auto", overwrite: bool = False
) -> tuple[float, float]:
    """Write the blurred picture, the estimated kernel and the result, and return the PSNRs."""
    destination, origin = (
        Destination(output, is_folder=False, overwrite=overwrite),
        Origin(PHOTOGRAPH),
    )
    destination.protect(filter(None, (PHOTOGRAPH, checkpoint_of(model))), [output])
    with destination.turn():
        claim = destination.claim(output, origin)
        picture, before, after = _drawn(model, device)
        destination.draft(output).write_bytes(encode_image([Picture.from_tensor(picture)], output))
        destination.commit(claim, origin.record())
    return before, after


def _drawn(model: str, device: str) -> tuple[Tensor, float, float]:
    generator = torch.Generator().manual_seed(3)
    # An estimate is centred, so the result lines up with the original only if the shake is too.
    shake = _on_its_centre(kernels.shake(25, generator=generator))
    observed, sharp = simulate(read_image(PHOTOGRAPH)[0].tensor(), shake, 0.005, generator)
    image = observed.to(choose_device(device))
    kernel = estimate_kernel(image)
    restored = deblur(image, kernel, model).cpu()

    drawn = torch.kron(kernel.cpu() / kernel.max().item(), torch.ones(4, 4))
    spare = observed.shape[1] - len(drawn)
    panel = pad(drawn, (8, 8, spare // 2, spare - spare // 2)).expand(3, -1, -1)
    gap = torch.ones_like(observed[..., :8])
    picture = torch.cat([observed, gap, panel, gap, restored], -1)
    before, after = psnr(torch.stack([observed, restored]), sharp[None]).tolist()
    return picture, before, after


def _on_its_centre(kernel: Tensor) -> Tensor:
    """Moved to its centre of mass, to a fraction of a pixel."""
    kernel = centred(kernel, 2 * len(kernel))
    offsets = [
        each @ (torch.arange(len(each)) - len(each) // 2).to(each)
        for each in (kernel.sum(1), kernel.sum(0))
    ]
    return kernels_of(kernel[None], -torch.stack(offsets)[None, None], 1)[0]
