"""Undo the blur of a lens that is soft in the corners, with a known grid and with none.

    python examples/varying_blur.py varying.png

The picture has the blurred image, and its restorations with the middle kernel and with the grid.
"""

import sys

import torch
from skimage import data
from torchvision.utils import save_image

from torchdr import deblur, kernels
from torchdr import operators as op

sharp = torch.tensor(data.astronaut()[:384, 32:416]).permute(2, 0, 1)[None] / 255
places = torch.linspace(-1, 1, 5).tolist()
nodes = [[kernels.gaussian(19, 0.6 + 1.2 * (x * x + y * y)) for x in places] for y in places]
grid = kernels.Grid(torch.stack([torch.stack(row) for row in nodes]))

torch.manual_seed(0)
blurred = op.Blur(grid)(sharp) + 0.003 * torch.randn_like(sharp)
results = {
    "blurred": blurred,
    "middle kernel": deblur(blurred, grid.tensor[2, 2]),
    "known grid": deblur(blurred, grid),
    "no kernel": deblur(blurred),
}
for name, result in results.items():
    print(f"{name}: {-10 * (result - sharp).square().mean().log10():.1f} dB")
save_image(torch.cat(list(results.values())[:3]), sys.argv[1])
