"""A small network gives each image steps of its own, beside learned steps that all share."""

import argparse

import torch
from skimage import data
from torch import Tensor, nn
from torchvision.transforms import v2

from torchdr import DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

LAYERS = 4


class Denoising(nn.Module):
    def __init__(self, predicts: bool) -> None:
        super().__init__()
        self.layers = Unrolled(DR2, LAYERS, terms=1, bound=1)
        last = nn.Linear(16, LAYERS * 3, bias=False)
        nn.init.zeros_(last.weight)
        self.predictor = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), last) if predicts else None

    def forward(self, noisy: Tensor, noise: Tensor) -> Tensor:
        shifts = None
        if self.predictor is not None:
            shifts = self.predictor((noise / 0.05).log()[:, None]).view(-1, LAYERS, 3) / 4
        problem = Problem(fn.LeastSquares(None, noisy), [Term(fn.L21(0.8 * noise), op.Gradient())])
        return self.layers(problem, noisy, shifts=shifts).x


def batch(photograph: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    sharp = torch.stack([v2.RandomCrop(48)(photograph) for _ in range(16)])
    noise = torch.logspace(-2, -0.5, len(sharp))
    return sharp, sharp + noise.view(-1, 1, 1, 1) * torch.randn_like(sharp), noise


def psnr(network: Denoising, sharp: Tensor, noisy: Tensor, noise: Tensor) -> Tensor:
    return -10 * (network(noisy, noise) - sharp).square().mean((1, 2, 3)).log10().mean()


def main(steps: int) -> None:
    torch.manual_seed(0)
    training = torch.tensor(data.astronaut().mean(2)).float()[None] / 255
    unseen = batch(torch.tensor(data.camera())[None] / 255)
    print(f"untrained steps: {psnr(Denoising(predicts=False), *unseen):.2f} dB")
    for name, network in (("shared", Denoising(False)), ("predicted", Denoising(True))):
        optimiser = torch.optim.Adam(network.parameters(), 0.05)
        for _ in range(steps):
            optimiser.zero_grad()
            (-psnr(network, *batch(training))).backward()
            optimiser.step()
        print(f"{name} steps: {psnr(network, *unseen):.2f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    main(parser.parse_args().steps)
