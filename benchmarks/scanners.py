"""The operators of CT and radial MRI, beside other libraries."""

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor

from benchmarks.measure import in_new_process, medians, peak_megabytes, table
from torchdr import operators as op

_SIDE, _VIEWS, _SPOKES, _COILS = 256, 180, 128, 8


def scanners(device: str) -> None:
    """A forward and an adjoint at 256²: on 180 views, and on 128 spokes of 512 points, 8 coils."""
    import sigpy

    image, degrees = transform.resize(data.shepp_logan_phantom(), (_SIDE,) * 2), np.arange(_VIEWS)
    x = torch.tensor(image, dtype=torch.float32, device=device)[None, None]
    scan = op.Radon(torch.tensor(degrees, device=device).deg2rad(), 365)

    def with_scikit_image() -> None:
        y = transform.radon(image, degrees, circle=False)
        transform.iradon(y, degrees, filter_name=None, circle=False)

    turns = torch.arange(_SPOKES)[:, None] * torch.pi / _SPOKES
    spokes = torch.linspace(-torch.pi, torch.pi, 2 * _SIDE) * (1j * turns).exp()
    points, coils = torch.view_as_real(spokes).view(-1, 2), x.cfloat().repeat(1, _COILS, 1, 1)
    radial, images = op.NUFFT(points.to(device)), coils[0].cpu().numpy()
    cycles = points.numpy() * _SIDE / (2 * np.pi)
    works = {
        "Radon": lambda: _pair(scan, x),
        "scikit-image": with_scikit_image,
        "NUFFT": lambda: _pair(radial, coils),
        "SigPy": lambda: sigpy.nufft_adjoint(sigpy.nufft(images, cycles), cycles, images.shape),
    }
    table(("operator", "ms"), ((name, 1e3 * each) for name, each in medians(works, 7).items()))
    print(f"\nA 1024² scan with 720 views adds {in_new_process(_added_memory, device):.0f} MB.")


def _pair(operator: op.LinearOperator, x: Tensor) -> Tensor:
    return operator.adjoint(operator(x), x.shape)


def _added_memory(device: str) -> float:
    x, before = torch.rand(1, 1, 1024, 1024, device=device), peak_megabytes(device)
    scan = op.Radon(torch.arange(720, device=device) * torch.pi / 720, 1451)
    _pair(scan, x)
    scan.fbp(scan(x), x.shape)
    return peak_megabytes(device) - before
