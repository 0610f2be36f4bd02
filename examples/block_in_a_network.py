"""A DR2 block inside your own network: a small CNN tells it where to smooth."""

import torch
from skimage import data
from torch import Tensor, nn
from torchvision.transforms import v2

from torchdr import DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        convolutions = nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1)
        self.smoothness = nn.Sequential(*convolutions, nn.Softplus())
        self.block = Unrolled(DR2, layers=6, terms=1, bound=1)

    def forward(self, noisy: Tensor) -> Tensor:
        weights = 0.02 * self.smoothness(noisy).unsqueeze(1)
        problem = Problem(fn.LeastSquares(None, noisy), [Term(fn.L21(weights), op.Gradient())])
        return self.block(problem, noisy).x


torch.manual_seed(0)
photograph, network = torch.tensor(data.camera())[None] / 255, Denoiser()
optimiser = torch.optim.Adam(network.parameters(), 0.02)
for step in range(41):
    clean = torch.stack([v2.RandomCrop(32)(photograph) for _ in range(8)])
    error = (network(clean + 0.1 * torch.randn_like(clean)) - clean).square().mean()
    optimiser.zero_grad()
    error.backward()
    optimiser.step()
    if step % 10 == 0:
        print(f"step {step:2}: PSNR {-10 * error.log10().item():.2f} dB")
