"""Train a network for MRI with four coils and a quarter of k-space, in a plain Adam loop."""

import argparse

import torch
from skimage import data
from torchvision.transforms import RandomCrop
from torchvision.utils import save_image

from torchdr import ReconstructionNet
from torchdr import operators as op

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
torch.manual_seed(0)


def scanner(side: int) -> op.LinearOperator:
    """A coil at each corner, and every fifth line of k-space along with its middle."""
    line = torch.linspace(-1, 1, side)
    corners = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])[:, None, None]
    coils = 1 / (1.5 * corners - (line[:, None] + 1j * line))
    sampled = (torch.arange(side) % 5 == 0) | (line.abs() < 0.06)
    return op.Diagonal(sampled) @ op.Fourier(centred=True) @ op.Diagonal(coils)


def scan(x: torch.Tensor, operator: op.LinearOperator) -> torch.Tensor:
    y = operator(x)
    return y + 0.005 * torch.randn_like(y)


pictures = [torch.tensor(each()[::2, ::2])[None] / 255 for each in (data.coins, data.moon)]
net, small = ReconstructionNet(channels=1), scanner(32)
optimiser = torch.optim.Adam(net.parameters())
for _ in range(parser.parse_args().steps):
    x = torch.stack([RandomCrop(32)(each) for each in 2 * pictures])
    optimiser.zero_grad()
    (net(scan(x, small), small, x.shape) - x).abs().square().mean().backward()
    optimiser.step()

# The network holds no operator, so it serves a larger scan too.
x, large = torch.tensor(data.camera()[::4, ::4])[None, None] / 255, scanner(128)
y = scan(x, large)
with torch.no_grad():
    results = [large.adjoint(y, x.shape) / large.norm_bound(x.shape) ** 2, net(y, large, x.shape)]
scores = [-10 * (each - x).abs().square().mean().log10() for each in results]
print(f"PSNR {scores[0]:.2f} dB by the adjoint, and {scores[1]:.2f} dB by the network")
save_image(torch.cat([x, *(each.abs() for each in results)]), "mri.png")
