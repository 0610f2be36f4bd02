"""Fine-tune the pretrained network on noisy sinograms alone, by predicting views kept back.

The views that are kept back have noise of their own, so the network gains nothing by copying noise.
The sharp images serve only to simulate the scans, and for the printed scores.
"""

import argparse

import torch
from torchvision.utils import save_image

from torchdr import ReconstructionNet
from torchdr import operators as op

SIDE, VIEWS, DETECTORS, NOISE = 48, 24, 69, 0.5
SHAPE = (4, 1, SIDE, SIDE)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=150)
torch.manual_seed(0)


def bead_packs(count: int) -> torch.Tensor:
    """Small beads of one material, which are unlike the photographs that the network knows."""
    line, centres = torch.linspace(-1, 1, SIDE), 1.6 * torch.rand(2, count, 30, 1, 1) - 0.8
    distances = (line - centres[0]).hypot(line[:, None] - centres[1]).amin(1, keepdim=True)
    return ((0.09 - distances) * SIDE / 2 + 0.5).clamp(0, 1)


def scanned(x: torch.Tensor) -> torch.Tensor:
    return scan(x) + NOISE * torch.randn(len(x), 1, VIEWS, DETECTORS)


angles = torch.arange(VIEWS) * torch.pi / VIEWS
scan, net = op.Radon(angles, DETECTORS), ReconstructionNet.pretrained()
sinograms, unseen = scanned(bead_packs(64)), bead_packs(SHAPE[0])
unseen_sinograms = scanned(unseen)
with torch.no_grad():
    before = net(unseen_sinograms, scan, SHAPE, NOISE, bounds=(0, None))

optimiser = torch.optim.Adam(net.parameters(), lr=2e-4)
for _ in range(parser.parse_args().steps):
    y = sinograms[torch.randint(len(sinograms), SHAPE[:1])]
    kept_back, used = torch.randperm(VIEWS).tensor_split([VIEWS // 6])
    x = net(y[:, :, used], op.Radon(angles[used], DETECTORS), SHAPE, NOISE, bounds=(0, None))
    optimiser.zero_grad()
    (op.Radon(angles[kept_back], DETECTORS)(x) - y[:, :, kept_back]).square().mean().backward()
    optimiser.step()

with torch.no_grad():
    after = net(unseen_sinograms, scan, SHAPE, NOISE, bounds=(0, None))
results = [scan.fbp(unseen_sinograms, SHAPE), before, after]
scores = (-10 * (each - unseen).square().mean().log10() for each in results)
print("PSNR {:.2f} dB by FBP, {:.2f} dB as pretrained, and {:.2f} dB fine-tuned".format(*scores))
save_image(torch.cat([unseen, *results]), "self_supervised_ct.png", nrow=SHAPE[0])
