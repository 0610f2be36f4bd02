"""Learn only the steps of ten layers, and compare them with more iterations of untrained ones."""

import argparse

import torch
from skimage import data
from torch import Tensor
from torchvision.transforms import v2

from torchdr import DR1, DR2, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op

BLUR = op.Blur(kernels.gaussian(9, 1.6))


def pairs(photographs: list[Tensor], side: int) -> tuple[Tensor, Tensor]:
    sharp = torch.stack([v2.RandomCrop(side)(each) for each in photographs])
    return sharp, BLUR(sharp) + 0.01 * torch.randn_like(sharp)


def psnr(network: Unrolled, sharp: Tensor, observed: Tensor) -> Tensor:
    terms = [Term(fn.SquaredL2(), BLUR, offset=observed), Term(fn.L21(1e-3), op.Gradient())]
    restored = network(Problem(fn.Box(0, 1), terms), observed).x
    return -10 * (restored - sharp).square().mean((1, 2, 3)).log10().mean()


def grey(*names: str) -> list[Tensor]:
    images = [torch.atleast_3d(torch.tensor(getattr(data, name)()) / 255) for name in names]
    return [image.mean(2)[None] for image in images]


def main(steps: int) -> None:
    torch.manual_seed(0)
    training, unseen = (
        grey("astronaut", "coffee", "brick"),
        pairs(grey("camera", "cat", "coins"), 192),
    )
    for method, bound in ((DR1, 4), (DR2, 1)):
        network = Unrolled(method, layers=10, terms=2, bound=bound)
        optimiser = torch.optim.Adam(network.parameters(), 0.1)
        for _ in range(steps):
            optimiser.zero_grad()
            (-psnr(network, *pairs(training, 64))).backward()
            optimiser.step()
        with torch.no_grad():
            plain = (psnr(Unrolled(method, layers, 2, bound), *unseen) for layers in (10, 30))
            print(f"{method.__name__}: 10 learned layers {psnr(network, *unseen):.2f} dB;", end=" ")
            print("untrained, 10 layers {:.2f} dB and 30 layers {:.2f} dB".format(*plain))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=80)
    main(parser.parse_args().steps)
