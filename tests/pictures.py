"""Small blurred photographs, as tensors and as files."""

import numpy as np
import torch
from PIL import Image
from skimage import data

from torchdr import kernels
from torchdr.imaging.metrics import psnr
from torchdr.imaging.simulate import simulate

KERNEL = kernels.shake(11, generator=torch.Generator().manual_seed(1))


def sharp_cat(side=96, top=70):
    return torch.tensor(data.cat()[top : top + side, 130 : 130 + side]).permute(2, 0, 1) / 255


def blurred_cat(noise=0.01, side=96, top=70, kernel=KERNEL):
    """The (3, H, W) observation, and the sharp image that it shows."""
    return simulate(sharp_cat(side, top), kernel, noise, torch.Generator().manual_seed(top))


def score(image, sharp):
    return psnr(image[None], sharp[None]).item()


def save_blurred(path, side=42, top=70, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    levels = (255 * blurred_cat(side=side, top=top)[0]).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(levels).save(path, **options)
    return path


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image).astype(int)
