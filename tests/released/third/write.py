"""Writes the files of this folder. Run it with version 0.3.0 on the path."""

from pathlib import Path

import torch

from torchdr import ReconstructionNet, deblur, kernels
from torchdr import operators as op
from torchdr.files.checkpoints import Checkpoint, save_checkpoint
from torchdr.imaging.models.tuned_photo_network import TunedPhotoNet
from torchdr.networks.reconstruction import TunedNet

HERE = Path(__file__).parent
MODEL = HERE / "model.safetensors"

torch.manual_seed(0)
both = TunedPhotoNet(TunedNet(layers=2, width=2), layers=2, noise=(0.3, 25))
for parameter in both.parameters():
    parameter.data += 0.05 * torch.randn_like(parameter)
save_checkpoint(MODEL, Checkpoint(both, {}, {}), half=True)

x, kernel = 0.2 + 0.6 * torch.rand(1, 3, 4, 4).kron(torch.ones(6, 6)), kernels.disk(1.5)
blurred = op.Blur(kernel)(x) + 0.005 * torch.randn_like(x)
mri = op.Diagonal(torch.rand(24, 24) < 0.6) @ op.Fourier(centred=True)
noisy = x[:, :1] + 0.05 * torch.randn(1, 1, 24, 24)
net = ReconstructionNet.pretrained(weights=MODEL)
cases = [(mri(noisy), mri, noisy.shape, 0.05), (noisy, op.Identity(), noisy.shape)]
with torch.no_grad():
    stored = {
        "deblurred": [
            (each, kernel, deblur(each, kernel, MODEL)) for each in (blurred, blurred[:, :1])
        ],
        "reconstructed": [(case, net(*case)) for case in cases],
        "net": net,
    }
torch.save(stored, HERE / "modules.pt")
