"""Multi-coil MRI with total variation, beside SigPy."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.measure import medians, table
from torchdr import DR1, DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

_SIZE = (256, 256)
_COILS = 8
_WEIGHT = 0.005
_CLOSE = 1e-3


def mri(device: str) -> None:
    """A 256² phantom, 8 coils, a quarter of k-space: the time to within 0.1% of the minimum."""
    import sigpy.mri

    maps = sigpy.mri.birdcage_maps((_COILS, *_SIZE), dtype=np.complex64)
    mask = sigpy.mri.poisson(_SIZE, 4, calib=(24, 24), dtype=np.complex64)
    noise = np.random.default_rng(0).normal(0, 0.005, (*maps.shape, 2)) @ [1, 1j]
    spectra = sigpy.fft(maps * sigpy.shepp_logan(_SIZE), axes=(-2, -1))
    compare((mask * (spectra + noise)).astype(np.complex64), maps, _WEIGHT, device)


def compare(kspace: np.ndarray, maps: np.ndarray, weight: float, device: str) -> None:
    from sigpy.mri.app import TotalVariationRecon

    y, coils = (torch.from_numpy(each).to(device)[None] for each in (kspace, maps))
    mask, spectra = y[:, :1] != 0, op.Fourier(centred=True) @ op.Diagonal(coils)
    variation = Term(fn.L1(weight), _periodic_gradient())
    problem = Problem(
        None, [Term(fn.SquaredL2(), op.Diagonal(mask) @ spectra, offset=y), variation]
    )
    weighted = Problem(None, [Term(fn.SquaredL2(mask), spectra, offset=y), variation])
    x0 = spectra.adjoint(y, mask.shape)

    def theirs(count: int) -> Tensor:
        x = TotalVariationRecon(kspace, maps, weight, max_iter=count, show_pbar=False).run()
        return torch.from_numpy(x).to(device)[None, None]

    def objective(x: Tensor) -> float:
        return float(problem.objective(x.cdouble()))

    ours = {"DR1": (DR1, problem), "DR2": (DR2, problem), "DR2, mask as a weight": (DR2, weighted)}
    runs = {k: lambda n, m=m, p=p: m(tol=0, max_iter=n)(p, x0).x for k, (m, p) in ours.items()}
    ends = {name: objective(method()(each, x0).x) for name, (method, each) in ours.items()}
    runs["SigPy"], ends["SigPy"] = theirs, objective(theirs(2000))
    least = min(ends.values())
    counts = {
        name: _fewest(lambda n, run=run: objective(run(n)) <= (1 + _CLOSE) * least)
        for name, run in runs.items()
    }
    times = medians({name: lambda name=name: runs[name](counts[name]) for name in runs})
    rows = ((name, counts[name], times[name], ends[name] / least - 1) for name in runs)
    table(("solver", "iterations", "time (s)", "above the minimum at its end"), rows)


def _periodic_gradient() -> op.LinearOperator:
    """SigPy's differences wrap round the image."""
    return op.FromCallable(
        lambda x: torch.cat([x - x.roll(1, -2), x - x.roll(1, -1)], 1),
        adjoint=lambda y: y.sum(1, keepdim=True) - y[:, :1].roll(-1, -2) - y[:, 1:].roll(-1, -1),
        norm=math.sqrt(8),
    )


def _fewest(is_enough: Callable[[int], bool]) -> int:
    """To within a tenth."""
    low, high = 0, 20
    while not is_enough(high):
        low, high = high, 2 * high
    while high - low > high // 10:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
