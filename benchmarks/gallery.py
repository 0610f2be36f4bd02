"""Typical problems, beside the libraries that were made for them."""

import copy
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage import data
from torch import Tensor

from benchmarks.measure import in_new_process, medians, peak_megabytes, table
from torchdr import DR1, DR2, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

_CLOSE = 1e-3
_MOST = 3000


class Case(NamedTuple):
    problem: Problem
    x0: Any
    solver: Callable[..., Any]
    peer: str
    theirs: Callable[[int], Any]
    """Their x after so many iterations."""


def picture(size: int = 128) -> Tensor:
    full = torch.tensor(data.camera())[None, None] / 255
    return torch.nn.functional.interpolate(full, size, mode="area")


def denoising() -> Case:
    from skimage.restoration import denoise_tv_chambolle

    b = picture() + 0.1 * torch.randn(128, 128)
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(0.1), op.Gradient())])
    theirs = functools.partial(denoise_tv_chambolle, b[0, 0].numpy(), 0.1, 0)
    return Case(problem, b, DR1, "scikit-image", theirs)


def impulse_denoising() -> Case:
    from sporco.admm.tvl1 import TVL1Denoise

    chance = torch.rand(128, 128)
    b = picture().masked_fill(chance < 0.1, 0).masked_fill(chance > 0.9, 1)
    problem = Problem(fn.Translated(fn.L1(), b), [Term(fn.L21(0.7), op.Gradient())])
    return Case(problem, b, DR1, "SPORCO", _sporco(TVL1Denoise, b[0, 0].numpy(), 0.7))


def circular_deblurring() -> Case:
    from sporco.admm.tvl2 import TVL2Deconv

    blur = op.Blur(kernels.gaussian(9, 1.5), "circular")
    b = blur(picture()) + 0.01 * torch.randn(128, 128)
    variation = Term(fn.L21(0.001), op.Gradient(boundary="circular"))
    problem = Problem(None, [Term(fn.SquaredL2(), blur, offset=b), variation])
    kernel = np.roll(np.pad(blur.kernel.numpy(), (0, 119)), (-4, -4), (0, 1))
    # Its differences run backwards, so it gets the image upside down.
    solve = _sporco(TVL2Deconv, kernel, b[0, 0].flip(0, 1).numpy(), 0.001)
    return Case(problem, b, DR1, "SPORCO", lambda count: np.flip(solve(count)).copy())


def sparse_coding() -> Case:
    from sporco.admm.cbpdn import ConvBPDN

    cosines = torch.cos(math.pi * torch.arange(4)[:, None] * (torch.arange(8) + 0.5) / 8)
    filters = torch.einsum("ai,bj->abij", cosines, cosines).reshape(16, 8, 8)[1:]
    filters = filters / filters.norm(dim=(1, 2), keepdim=True)
    b = picture(64) - op.Blur(kernels.gaussian(13, 2.0))(picture(64))
    fit = Term(fn.SquaredL2(), op.Convolution(filters[None], "circular"), offset=b)
    solve = _sporco(ConvBPDN, filters.permute(1, 2, 0).numpy(), b[0, 0].numpy(), 0.05)

    def theirs(count: int) -> np.ndarray:
        return np.roll(solve(count).squeeze().transpose(2, 0, 1), (4, 4), (1, 2))

    return Case(Problem(fn.L1(0.05), [fit]), torch.zeros(1, 15, 64, 64), DR2, "SPORCO", theirs)


def robust_pca() -> Case:
    """‖L‖* + 0.03‖M − L‖₁, for 32 frames in which a square moves across a photograph."""
    from sporco.admm.rpca import RobustPCA

    frames = picture(32)[0].repeat(32, 1, 1)
    for t in range(32):
        frames[t, 16:21, t * 27 // 32 :][:, :5] = 1
    m = (frames + 0.01 * torch.randn_like(frames)).flatten(1).T[None].contiguous()
    problem = Problem(fn.NuclearNorm(), [Term(fn.L1(0.03), offset=m)])
    solve = _sporco(RobustPCA, m[0].numpy(), 0.03)
    return Case(problem, m, DR2, "SPORCO", lambda count: solve(count)[0])


def lasso() -> Case:
    from sklearn.linear_model import Lasso

    matrix, x = torch.randn(500, 2000) / math.sqrt(500), torch.randn(2000)
    b = matrix @ (x * (torch.rand(2000) < 0.025)) + 0.01 * torch.randn(500)
    weight = 0.02 * float((matrix.T @ b).abs().max())
    problem = Problem(fn.L1(weight), [Term(fn.SquaredL2(), op.Matrix(matrix), offset=b)])

    def theirs(count: int) -> np.ndarray:
        model = Lasso(weight / 500, fit_intercept=False, max_iter=count, tol=0)
        return model.fit(matrix.numpy(), b.numpy()).coef_

    return Case(problem, torch.zeros(1, 2000), DR2, "scikit-learn", theirs)


def mri() -> Case:
    import sigpy.mri

    maps = sigpy.mri.birdcage_maps((8, 128, 128), dtype=np.complex64)
    mask = sigpy.mri.poisson((128, 128), 4, calib=(16, 16), dtype=np.complex64)
    coils, phantom = (
        torch.from_numpy(maps),
        torch.from_numpy(sigpy.shepp_logan((128, 128))).cfloat(),
    )
    scan = op.Diagonal(mask.real) @ op.Fourier(centred=True) @ op.Diagonal(coils)
    y = scan(phantom[None, None]) + 0.007 * torch.randn_like(coils) * torch.from_numpy(mask)
    variation = Term(fn.L1(0.005), op.Gradient(boundary="circular"))
    problem = Problem(None, [Term(fn.SquaredL2(), scan, offset=y), variation])

    def theirs(count: int) -> np.ndarray:
        recon = sigpy.mri.app.TotalVariationRecon
        return recon(y[0].numpy(), maps, 0.005, max_iter=count, show_pbar=False).run()

    return Case(problem, scan.adjoint(y, (1, 1, 128, 128)), DR2, "SigPy", theirs)


CASES = (denoising, impulse_denoising, circular_deblurring, sparse_coding, robust_pca, lasso, mri)


def gallery(device: str) -> None:
    """Time to within 0.1% of the minimum, set-up included, with default steps on both sides."""
    header = ("problem", "solver", "iterations", "time (ms)", "peer", "iterations", "time (ms)")
    with warnings.catch_warnings(action="ignore"):
        table((*header, "ours over theirs"), (_race(build, device) for build in CASES))


def _race(build: Callable[[], Case], device: str) -> tuple[object, ...]:
    torch.manual_seed(0)
    case = build()
    problem, x0 = case.problem.to(device), case.x0.to(device)

    def value(x: Any) -> float:
        x = torch.as_tensor(x, device=device).reshape(x0.shape)
        return float(problem.objective(x.to(torch.promote_types(x.dtype, torch.float64))))

    def ours(count: int) -> Tensor:
        # A copy, since an operator remembers its norm.
        return case.solver(tol=0, max_iter=count)(copy.deepcopy(problem), x0).x

    def fewest(run: Callable[[int], Any]) -> int:
        count = 2
        while count < _MOST and value(run(count)) > (1 + _CLOSE) * minimum:
            count = math.ceil(1.15 * count)
        return count

    minimum = value(DR1(tol=1e-5)(problem, x0).x)
    mine, other = fewest(ours), fewest(case.theirs)
    times = medians({"ours": lambda: ours(mine), "theirs": lambda: case.theirs(other)}, 7)
    ms = [1e3 * each for each in times.values()]
    name, shown = build.__name__.replace("_", " "), other if other < _MOST else f"over {_MOST}"
    return name, case.solver.__name__, mine, ms[0], case.peer, shown, ms[1], ms[0] / ms[1]


def _sporco(solver: Any, *arguments: Any) -> Callable[[int], Any]:
    def run(count: int) -> Any:
        options = {"MaxMainIter": count, "RelStopTol": 0, "Verbose": False}
        return solver(*arguments, solver.Options(options)).solve()

    return run


def growth(device: str) -> None:
    """What a solve adds to the peak memory, at two sizes with ten times the pixels."""
    rows = (
        (name, f"{side}²", *in_new_process(_added_memory, name, side, device))
        for name, sides in (("denoising", (512, 1619)), ("CT", (512, 1619)))
        for side in sides
    )
    table(("problem", "size", "data (MB)", "added (MB)"), rows)


def _added_memory(name: str, side: int, device: str) -> tuple[float, float]:
    variation, x = Term(fn.L21(0.1), op.Gradient()), torch.rand(1, 1, side, side, device=device)
    DR1(tol=0, max_iter=2)(Problem(None, [variation]), x[..., :8, :8])
    problem, size = Problem(fn.LeastSquares(None, x), [variation]), x.nbytes
    if name == "CT":
        scan = op.Radon(torch.arange(30, device=device) * math.pi / 30, math.ceil(1.5 * side))
        fit = Term(fn.SquaredL2(), scan, offset=(y := scan(x)))
        problem, size = Problem(fn.Box(0), [fit, variation]), size + y.nbytes
    if device == "cpu":
        with open("/proc/self/clear_refs", "w") as marks:
            marks.write("5")  # Forgets the peak so far.
    before = peak_megabytes(device)
    with warnings.catch_warnings(action="ignore"):
        DR1(max_iter=100)(problem, x)
    return size / 1e6, peak_megabytes(device) - before
