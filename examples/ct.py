"""Train a network for CT from 20 views, with DeepInverse's projector and its `Trainer`."""

import argparse

import deepinv
import torch
from skimage import data
from torch.utils.data import DataLoader
from torchvision.transforms import RandomCrop
from torchvision.utils import save_image

from torchdr import ReconstructionNet
from torchdr.interop import to_deepinv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
torch.manual_seed(0)

noise = deepinv.physics.GaussianNoise(0.005)
physics = deepinv.physics.Tomography(20, 48, normalize=True, noise_model=noise)
pictures = [torch.tensor(each()[::3, ::3])[None] / 255 for each in (data.coins, data.camera)]
crops = torch.stack([RandomCrop(48)(each) for each in pictures * parser.parse_args().steps])

model = to_deepinv(ReconstructionNet(channels=1))
deepinv.Trainer(
    model,
    physics=physics,
    optimizer=torch.optim.Adam(model.parameters()),
    train_dataloader=DataLoader(deepinv.datasets.TensorDataset(x=crops), batch_size=2),
    online_measurements=True,
    epochs=1,
    device="cpu",
    save_path=None,
    verbose=False,
).train()

phantom = torch.tensor(data.shepp_logan_phantom(), dtype=torch.float32)[None, None]
x = torch.nn.functional.interpolate(phantom, 48, mode="area")
y = physics(x)
with torch.no_grad():
    results = [physics.fbp(y), model(y, physics)]
scores = [-10 * (each - x).square().mean().log10() for each in results]
print(f"PSNR {scores[0]:.2f} dB by filtered back-projection, and {scores[1]:.2f} dB by the network")
save_image(torch.cat([x, *results]), "ct.png")
