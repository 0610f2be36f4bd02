"""Multi-coil MRI with total variation, beside SigPy."""

import functools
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
_MOST = 800

Watch = Callable[[int, Tensor], None]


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
    variation = Term(fn.L1(weight), op.Gradient(boundary="circular"))
    problem = Problem(
        None, [Term(fn.SquaredL2(), op.Diagonal(mask) @ spectra, offset=y), variation]
    )
    weighted = Problem(None, [Term(fn.SquaredL2(mask), spectra, offset=y), variation])
    x0 = spectra.adjoint(y, mask.shape)

    def theirs(count: int, watch: Watch | None = None) -> None:
        app = TotalVariationRecon(kspace, maps, weight, max_iter=count, show_pbar=False)
        for iteration in range(count):
            app.alg.update()
            if watch:
                watch(iteration, torch.from_numpy(app.x).to(device)[None, None])

    def ours(method: type, problem: Problem, count: int, watch: Watch | None = None) -> None:
        callback = watch and (lambda now: watch(now.iteration, now.x))
        method(tol=0, max_iter=count)(problem, x0, callback=callback)

    runs = {
        "DR1": functools.partial(ours, DR1, problem),
        "DR2": functools.partial(ours, DR2, problem),
        "DR2, mask as a weight": functools.partial(ours, DR2, weighted),
        "SigPy": theirs,
    }
    histories = {name: _history(run, problem) for name, run in runs.items()}
    least = min(min(each.values()) for each in histories.values())
    counts = {
        name: next((n for n, value in each.items() if value <= (1 + _CLOSE) * least), _MOST)
        for name, each in histories.items()
    }
    times = medians({name: functools.partial(runs[name], counts[name]) for name in runs})
    rows = ((name, counts[name], times[name], histories[name][_MOST] / least - 1) for name in runs)
    table(("solver", "iterations", "time (s)", f"above the least, after {_MOST}"), rows)


def _history(run: Callable[[int, Watch], None], problem: Problem) -> dict[int, float]:
    """The objective after every tenth iteration."""
    values = {}

    def watch(iteration: int, x: Tensor) -> None:
        if (iteration + 1) % 10 == 0:
            values[iteration + 1] = float(problem.objective(x.cdouble()))

    run(_MOST, watch)
    return values
