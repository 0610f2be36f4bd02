"""What a simulated camera does to a (C, H, W) scene in which 1 is white."""

import io

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, pad
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from torchdr.imaging import kernels
from torchdr.operators import Blur
from torchdr.training.config import KernelKind
from torchdr.training.draws import chance, log_uniform, uniform


def random_kernel(kind: KernelKind, size: int) -> Tensor:
    if kind == "shake":
        kernel = kernels.shake(size)
        kernel = _softened(kernel, uniform(0.25, 0.65)) if chance(0.7) else kernel
    elif kind == "gaussian":
        kernel = kernels.gaussian(size, uniform(0.4, size / 7))
    elif kind == "disk":
        kernel = kernels.disk(uniform(0.8, size / 3))
    else:
        kernel = kernels.motion(uniform(2, size - 1), uniform(0, 180))
    return pad(kernel / kernel.sum(), [(size - len(kernel)) // 2] * 4)


def true_and_given(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """A blur, and the kernel that was measured or estimated for it.

    They differ in the path, along it and in their width, and an estimate lacks the faintest parts.
    """
    uneven = kernel * (uniform(0, 0.3) * torch.randn_like(kernel)).exp()
    wider = uneven.lerp(_softened(kernel, uniform(0.6, 2.0)), uniform(0, 0.12))
    true, given = (wider, kernel) if chance(0.75) else (kernel, wider)
    true = _skewed(true, uniform(0, 0.04))
    if chance(0.4):
        given = given * (given > uniform(0, 0.06) * given.max())
    return true / true.sum(), given / given.sum()


def with_highlights(scene: Tensor) -> Tensor:
    """The scene overexposed, or dimmed and with lamps that are far brighter than white."""
    if chance(0.4):
        return scene * uniform(1.1, 1.9) / scene.quantile(0.98).clamp_min(0.1)
    rows, columns = (torch.arange(size) for size in scene.shape[1:])
    scene = scene * uniform(0.3, 0.9)
    for _ in range(round(uniform(0.5, 4.5))):
        down, across = (
            (each - uniform(0.15, 0.85) * len(each)) * log_uniform(0.75, 1.33)
            for each in (rows, columns)
        )
        edge = uniform(1.5, 7) - down[:, None].hypot(across)
        light = log_uniform(3, 25) * (0.5 + torch.rand(len(scene), 1, 1) / 2)
        scene = scene.lerp(light, (edge * log_uniform(0.7, 10) + 0.5).clamp(0, 1))
    return scene


def towards_linear(scene: Tensor) -> Tensor:
    """With some or all of its tone curve undone. A sensor counts photons in linear light."""
    return scene * scene.clamp(0, 1) ** uniform(0, 1.2)


def through_a_lens(scene: Tensor) -> Tensor:
    """Slightly soft, as even a steady photograph is until it is shrunk."""
    return Blur(kernels.gaussian(5, uniform(0.3, 0.9)))(scene[None])[0]


def blurred(scene: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The blur without padding, and the part of the scene that it shows."""
    margin = len(kernel) // 2
    return Blur(kernel, "valid")(scene[None])[0], scene[:, margin:-margin, margin:-margin]


def grain(image: Tensor, *, smoothing: float, photons: bool) -> Tensor:
    """Noise with a mean variance of 1. Cameras smooth theirs, here by a σ of up to `smoothing`."""
    noise = torch.randn_like(image)
    if smoothing:
        kernel = kernels.gaussian(5, uniform(0.3, smoothing))
        noise = Blur(kernel / kernel.norm())(noise[None])[0]
    if photons:
        variance = image.clamp(0, 1) + 0.02
        noise = noise * (variance / variance.mean()).sqrt()
    return noise


def stored(image: Tensor, quality: int | None = None) -> Tensor:
    """The image in 8 bits, and through JPEG if there is a `quality`."""
    levels = (255 * image.clamp(0, 1)).round().byte()
    if quality is not None:
        to_pil_image(levels).save(file := io.BytesIO(), "JPEG", quality=quality)
        levels = pil_to_tensor(Image.open(file))
    return levels / 255


def with_stuck_pixels(image: Tensor) -> Tensor:
    is_stuck = torch.rand_like(image) < log_uniform(3e-4, 5e-3)
    return torch.rand_like(image).round().where(is_stuck, image)


def _skewed(kernel: Tensor, amount: float) -> Tensor:
    """Turned and stretched by about this `amount`, as a shake is in another part of the frame."""
    matrix, kernel = torch.eye(2, 3) + pad(amount * torch.randn(2, 2), (0, 1)), kernel[None, None]
    places = affine_grid(matrix[None], list(kernel.shape), align_corners=False)
    return grid_sample(kernel, places, "bicubic", align_corners=False)[0, 0].clamp_min(0)


def _softened(kernel: Tensor, sigma: float) -> Tensor:
    return Blur(kernels.gaussian(7, sigma), "zero")(kernel[None, None])[0, 0]
