"""PSNR against time, beside DeepInverse and scikit-image."""

import functools
import statistics
from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import data, restoration
from torch import Tensor

from benchmarks.measure import seconds, table
from torchdr import deblur, kernels
from torchdr.imaging.metrics import psnr
from torchdr.imaging.simulate import simulate

Restorer = Callable[[Tensor, Tensor], Tensor]

_PAD = 32


def quality(device: str) -> None:
    """Two photographs, two shake kernels, noise 0.01. Each peer gets the best of three settings."""
    generator = torch.Generator().manual_seed(0)
    cases = []
    for photograph in (data.cat().mean(2), data.coins()):
        for size in (17, 23):
            kernel = kernels.shake(size, generator=generator)
            image = torch.tensor(photograph[None, 20:276, 60:316]).float() / 255
            observed, sharp = simulate(image, kernel, 0.01, generator)
            cases.append((observed.to(device), kernel.to(device), sharp))

    def scored(restore: Restorer) -> tuple[float, float]:
        restore(*cases[0][:2])
        results: list[Tensor] = []
        time = seconds(lambda: results.extend(restore(*case[:2]).cpu() for case in cases))
        scores = (
            psnr(x.clamp(0, 1), case[2]).item() for x, case in zip(results, cases, strict=True)
        )
        return statistics.fmean(scores), time / len(cases)

    settings: dict[str, list[Restorer]] = {
        "torchdr tv": [deblur],
        "torchdr learned": [functools.partial(deblur, model="learned")],
        "scikit-image Wiener": [
            _by_skimage(restoration.wiener, balance=b) for b in (0.003, 0.01, 0.03)
        ],
        "scikit-image Richardson-Lucy": [
            _by_skimage(restoration.richardson_lucy, num_iter=n) for n in (10, 20, 40)
        ],
        "DeepInverse TV": [functools.partial(_by_deepinv, weight=w) for w in (5e-4, 1e-3, 2e-3)],
    }
    rows = {name: max(map(scored, restorers)) for name, restorers in settings.items()}
    table(
        ("method", "PSNR (dB)", "s/image"), ((name, f"{s:.2f}", t) for name, (s, t) in rows.items())
    )
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="seconds per image", ylabel="PSNR (dB)")
    for name, (score, time) in rows.items():
        axes.plot(time, score, "o" if "torchdr" in name else "s", label=name)
    figure.legend(loc="outside right center")
    figure.savefig("quality-against-time.png")


def _padded(observed: Tensor) -> Tensor:
    """The peers assume a border, and ring without a margin that fades to the mean."""
    array = observed[0].cpu().numpy()
    return torch.tensor(np.pad(array, _PAD, "linear_ramp", end_values=array.mean()))


def _by_skimage(solver: Callable[..., np.ndarray], **options: float) -> Restorer:
    def restore(observed: Tensor, kernel: Tensor) -> Tensor:
        result = solver(_padded(observed).numpy(), kernel.cpu().numpy(), clip=False, **options)
        return torch.tensor(result[None, _PAD:-_PAD, _PAD:-_PAD])

    return restore


@torch.no_grad()
def _by_deepinv(observed: Tensor, kernel: Tensor, weight: float) -> Tensor:
    """Proximal gradient descent with its TV prior, for 60 iterations."""
    import deepinv

    y = _padded(observed).to(observed)[None, None]
    physics = deepinv.physics.BlurFFT(y.shape[1:], kernel[None, None], device=y.device)
    prior = deepinv.optim.TVPrior(n_it_max=10)
    solver = deepinv.optim.PGD(
        deepinv.optim.L2(), prior, lambda_reg=weight, stepsize=1.9, max_iter=60
    )
    return solver(y, physics)[0, :, _PAD:-_PAD, _PAD:-_PAD]
