import pytest
import torch
from skimage import data

from torchdr import ReconstructionNet, kernels
from torchdr import operators as op

SIDE = 128
LINES = (torch.arange(SIDE) % 3 == 0) | (torch.linspace(-1, 1, SIDE).abs() < 0.1)
OPERATORS = {
    "identity": op.Identity,
    "mask": lambda: op.Diagonal(torch.rand(SIDE, SIDE) < 0.4),
    "half hidden": lambda: op.Diagonal(torch.arange(SIDE) < SIDE // 2),
    "blur": lambda: op.Blur(kernels.disk(3), "valid"),
    "zoom": lambda: 50 * op.Subsample(2) @ op.Blur(kernels.gaussian(7, 1.0)),
    "mri": lambda: op.Diagonal(LINES) @ op.Fourier(centred=True),
    "coils": lambda: op.Fourier() @ op.Diagonal(torch.rand(3, 1, 1, dtype=torch.cfloat)),
    "real only": lambda: op.FromCallable(lambda x: torch.fft.rfft2(x, norm="ortho")),
    "flat": lambda: op.FromCallable(lambda x: x.flatten(1)[:, ::3]),
}


@pytest.mark.parametrize("noise_where_unmeasured", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_it_finds_the_noise_of_each_sample(name, noise_where_unmeasured):
    x = torch.tensor(data.camera()[40 : 40 + SIDE, 150 : 150 + SIDE]).expand(2, 1, -1, -1) / 255
    operator = OPERATORS[name]()
    y, noise = operator(x), torch.tensor([0.03, 0.15]) * (50 if name == "zoom" else 1)
    grain = torch.randn_like(y) * (noise_where_unmeasured | (y != 0))
    y = y + noise.view(-1, *[1] * (y.ndim - 1)) * grain
    found = ReconstructionNet().estimate_noise(y, operator, x.shape)
    torch.testing.assert_close(found, noise, rtol=0.2, atol=0)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 1, 9, 40), (1, 1, 3, 8, 8), (1, 1, 70)])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_blank_image_has_none(shape, value):
    found = ReconstructionNet().estimate_noise(torch.full(shape, value), op.Identity(), shape)
    torch.testing.assert_close(found, torch.zeros(shape[0]), atol=1e-3, rtol=0)
