"""Checking each form of the step on a device against tensor ops on the CPU, with timings."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import kernels
from torchdr import operators as op
from torchdr.api import deblur
from torchdr.backends.triton.backend import Triton
from torchdr.networks.reconstruction import ReconstructionNet
from torchdr.problem import Problem, Term
from torchdr.solvers.methods.dr1 import DR1
from torchdr.solvers.methods.dr2 import DR2

# The largest difference that passes, for images in [0, 1] in float32.
TOLERANCE = 1e-3

Case = Callable[[Tensor, Any], tuple[Tensor, str]]
"""It takes an image and `fused`, and returns a result and the form that ran."""


class Row(NamedTuple):
    case: str
    form: str
    difference: float
    seconds: float
    passed: bool


def check_forms(device: torch.device, size: int, iterations: int) -> Iterator[Row]:
    shake = kernels.shake(15, generator=torch.Generator().manual_seed(0))
    sharp = torch.rand(2, 1, size // 4, size // 4, generator=torch.Generator().manual_seed(0))
    image = 0.1 + 0.8 * op.Blur(shake)(torch.nn.functional.interpolate(sharp, size))
    on_device = image.to(device)
    forms: list[Any] = [False, None] if device.type == "cpu" else [False]
    forms += ["triton"] * (Triton.unfit_for([on_device]) is None)
    for name, case in _cases(shake, iterations):
        expected = case(image, False)[0]
        for fused in forms:
            seconds, (found, form) = _timed(lambda: case(on_device, fused), device)  # noqa: B023
            difference = float((found.cpu() - expected).abs().max())
            passed = difference <= TOLERANCE and (fused != "triton" or form == "triton")
            yield Row(name, form, difference, seconds, passed)
    yield from _network(image, device)


def _cases(shake: Tensor, iterations: int) -> Iterator[tuple[str, Case]]:
    variation, gaussian = Term(fn.L21(3e-3), op.Gradient()), kernels.gaussian(9, 4.0)
    problems: dict[str, Callable[[Tensor], Problem]] = {
        "denoising": lambda b: Problem(fn.LeastSquares(None, b), [variation]),
        "deblurring": lambda b: Problem(
            fn.Box(0, 1), [Term(fn.SquaredL2(), op.Blur(shake), offset=b), variation]
        ),
        "the paper's problem": lambda b: Problem(
            fn.Box(0, 1),
            [Term(fn.L1(), op.Blur(gaussian), offset=b), Term(fn.L1(1e-4), op.Haar()), variation],
        ),
    }
    for name, state in problems.items():
        for method in (DR1, DR2):

            def solve(b: Tensor, fused: Any, state: Any = state, method: Any = method) -> Any:
                solution = method(0.5, 0.1, tol=0, max_iter=iterations, fused=fused)(state(b), b)
                return solution.x, solution.form

            yield f"{name}, {method.__name__}", solve
    for model in ("tv", "poisson"):

        def restore(b: Tensor, fused: Any, model: str = model) -> Any:
            # A kernel that fails warns, which the command turns into an error.
            form = {False: "tensor", None: "default"}.get(fused, fused)
            return deblur(b, shake, model, fused=fused), form

        yield f"deblur, {model}", restore


@torch.no_grad()
def _network(image: Tensor, device: torch.device) -> Iterator[Row]:
    net, mask = ReconstructionNet(), op.Diagonal(image > image.median())
    expected = net(mask(image), mask, image.shape)
    net, mask, y = net.to(device), mask.to(device), mask(image.to(device))

    def row(form: str, seconds: float, found: Tensor) -> Row:
        # cuDNN may round the prior's convolutions to TF32.
        difference = float((found.cpu() - expected).abs().max())
        return Row("ReconstructionNet", form, difference, seconds, difference <= 10 * TOLERANCE)

    yield row("tensor", *_timed(lambda: net(y, mask, y.shape), device))
    if device.type == "cuda":
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.device(device), torch.cuda.graph(graph):
            found = net(y, mask, y.shape)
        yield row("CUDA graph", _timed(graph.replay, device)[0], found)


def _timed(work: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """The second run counts, since the first compiles."""
    for _ in range(2):
        started, result = time.perf_counter(), work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    return time.perf_counter() - started, result
