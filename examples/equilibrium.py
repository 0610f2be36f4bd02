"""Train a denoiser through the fixed point of plug-and-play, by implicit differentiation."""

import argparse

import torch
from skimage import data
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d
from torchvision.transforms import v2

from torchdr import DR1, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

BLUR = op.Blur(kernels.gaussian(7, 1.2))


class Shrinkage(nn.Module):
    """It shrinks the 3 × 3 cosine coefficients, and is non-expansive for any thresholds."""

    def __init__(self) -> None:
        super().__init__()
        index = torch.arange(3)
        lines = nn.functional.normalize((torch.pi * (index + 0.5) * index[:, None] / 3).cos())
        self.filters = torch.einsum("ai,bj->abij", lines, lines).reshape(9, 1, 3, 3)[1:] / 3
        self.log_thresholds = nn.Parameter(torch.full((8, 1, 1), -3.0))

    def forward(self, x: Tensor) -> Tensor:
        thresholds = self.log_thresholds.exp()
        small = thresholds * (conv2d(x, self.filters) / thresholds).tanh()
        return x - conv_transpose2d(small, self.filters)


def psnr(denoiser: nn.Module, sharp: Tensor, noise: Tensor) -> Tensor:
    observed = BLUR(sharp) + noise
    problem = Problem(fn.PlugIn(denoiser), [Term(fn.SquaredL2(), BLUR, offset=observed)])
    return -10 * (DR1(tol=1e-3)(problem, observed).x - sharp).square().mean().log10()


def main(steps: int) -> None:
    torch.manual_seed(0)
    photograph = torch.tensor(data.astronaut()).permute(2, 0, 1)[:, None] / 255
    unseen = torch.tensor(data.camera()[80:208, 190:318])[None, None] / 255
    denoiser, noise = Shrinkage(), 0.02 * torch.randn_like(unseen)
    optimiser, before = torch.optim.Adam(denoiser.parameters(), 0.2), psnr(denoiser, unseen, noise)
    for _ in range(steps):
        sharp = v2.RandomCrop(64)(photograph)
        optimiser.zero_grad()
        (-psnr(denoiser, sharp, 0.02 * torch.randn_like(sharp))).backward()
        optimiser.step()
    print(f"{before:.2f} dB untrained, {psnr(denoiser, unseen, noise):.2f} dB trained")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40)
    main(parser.parse_args().steps)
