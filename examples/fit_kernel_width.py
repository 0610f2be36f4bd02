"""Find the width of a blur from one sharp and blurred pair, by descending through `deblur`."""

import torch
from skimage import data

from torchdr import deblur
from torchdr import operators as op


def gaussian(width: torch.Tensor) -> torch.Tensor:
    taps = (-((torch.arange(-7, 8) / width) ** 2) / 2).softmax(0)
    return taps[:, None] * taps


def main(true_width: float = 1.8) -> float:
    torch.manual_seed(0)
    sharp = torch.tensor(data.camera()[100:196, 200:296])[None, None] / 255
    observed = op.Blur(gaussian(torch.tensor(true_width)))(sharp) + 0.005 * torch.randn(96, 96)

    width = torch.tensor(1.0, requires_grad=True)
    optimiser = torch.optim.Adam([width], lr=0.05, betas=(0.5, 0.99))
    for _ in range(60):
        restored = deblur(observed, gaussian(width), differentiable=True)
        optimiser.zero_grad()
        (restored - sharp).square().mean().backward()
        optimiser.step()
    return width.item()


if __name__ == "__main__":
    print(f"The width is 1.8, and the fit gives {main():.2f}")
