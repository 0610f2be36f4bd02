"""Train a small network to predict the weight of total variation at each pixel.

The gradient passes through 64 unrolled layers, as in Kofler et al. (2023).
"""

import argparse

import torch
from skimage import data
from torch import Tensor, nn
from torchvision.transforms import v2
from torchvision.utils import save_image

from torchdr import DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

NOISE = 0.1
TRAINING = ("astronaut", "coffee", "brick", "rocket", "grass", "immunohistochemistry")
UNSEEN = ("camera", "cat", "coins")


def crops(photographs: list[Tensor], crop: nn.Module) -> tuple[Tensor, Tensor]:
    clean = torch.stack([crop(each) for each in photographs])
    return clean, clean + NOISE * torch.randn_like(clean)


def grey(names: tuple[str, ...]) -> list[Tensor]:
    images = [torch.atleast_3d(torch.tensor(getattr(data, name)()) / 255) for name in names]
    return [image.mean(2)[None] for image in images]


def psnr(x: Tensor, clean: Tensor) -> Tensor:
    return -10 * (x - clean).square().mean((1, 2, 3)).log10().mean()


class Denoiser(nn.Module):
    def __init__(self, width: int = 16) -> None:
        super().__init__()
        parts: list[nn.Module] = []
        for inputs, dilation in ((1, 1), (width, 2), (width, 3), (width, 1)):
            parts += [nn.Conv2d(inputs, width, 3, padding="same", dilation=dilation), nn.GELU()]
        self.predictor = nn.Sequential(*parts, nn.Conv2d(width, 1, 3, padding="same"))
        self.layers = Unrolled(DR2, layers=64, terms=1, bound=1, tau=0.1, shared=True)

    def weights(self, noisy: Tensor) -> Tensor:
        return NOISE * nn.functional.softplus(self.predictor((noisy - 0.5) / NOISE))

    def forward(self, noisy: Tensor, weight: float | None = None) -> Tensor:
        # A gradient has a dimension for its directions, after the batch.
        weights = self.weights(noisy)[:, None] if weight is None else weight
        problem = Problem(fn.LeastSquares(None, noisy), [Term(fn.L21(weights), op.Gradient())])
        return self.layers(problem, noisy).x


def main(steps: int, picture: str | None) -> None:
    torch.manual_seed(0)
    net, photographs = Denoiser(), grey(TRAINING)
    clean, noisy = crops(grey(UNSEEN), v2.CenterCrop(256))
    optimiser = torch.optim.Adam(net.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    varied = v2.Compose([v2.RandomCrop(64), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    for _ in range(steps):
        target, given = crops(photographs, varied)
        optimiser.zero_grad()
        (net(given) - target).square().mean().log().backward()
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        # The single weight is chosen with the answer at hand, for each picture by itself.
        tried = [net(noisy, weight) for weight in torch.arange(0.03, 0.16, 0.005).tolist()]
        best = [max(psnr(x[[i]], clean[[i]]) for x in tried) for i in range(len(clean))]
        x = net(noisy)
        print(f"best single weight {sum(best) / len(best):.2f} dB, map {psnr(x, clean):.2f} dB")
        if picture:
            weights = net.weights(noisy[:1])
            panels = torch.cat([noisy[:1], weights / weights.quantile(0.95), x[:1]])
            save_image(panels, picture, pad_value=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--picture", help="where to draw an unseen picture, its map and its result")
    main(**vars(parser.parse_args()))
