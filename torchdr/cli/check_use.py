"""What `torchdr check` tries beside plain calls: long training, threads, TF32 and CUDA graphs."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torchdr import kernels
from torchdr import operators as op
from torchdr.api import MODELS, deblur
from torchdr.cli.check import (
    NETWORK_TOLERANCE,
    SHAKE,
    SIGMA,
    TAU,
    TOLERANCE,
    deblurring,
    inpainting,
    of_the_paper,
    photograph,
)
from torchdr.cli.markdown import Line, failure, header, row
from torchdr.networks.reconstruction import ReconstructionNet
from torchdr.solvers.gradients.unrolled import Unrolled
from torchdr.solvers.methods.dr1 import DR1
from torchdr.solvers.methods.dr2 import DR2

_TRAINING_STEPS, _WARM_UP = 50, 5
# A leak keeps at least a batch in each step. An allocator's rounding stays far below this.
_MOST_BATCHES_KEPT = 0.05
# A level this high leaves TF32 no digit for an image's contrast.
_HIGH_LEVEL = 300.0

Call = Callable[[], Tensor]


def uses(device: torch.device, side: int, iterations: int) -> Iterator[Line]:
    yield header("use", "what is measured", "value", "verdict")
    image = photograph(side).to(device)
    for method in (DR1, DR2):
        name = f"{_TRAINING_STEPS} training steps, {method.__name__}"
        measure = functools.partial(_batches_kept, method, image)
        yield _line(name, "batches kept by each", measure, _MOST_BATCHES_KEPT)
    measure = functools.partial(_in_two_threads, image, iterations)
    yield _line("two threads", "difference from one", measure, TOLERANCE)
    calls = dict(_calls(image, iterations))
    for name, (build, tolerance) in calls.items():
        yield _line(f"{name}, TF32 on", "difference from off", _with_tf32(build), tolerance)
    for name, (build, tolerance) in calls.items() if device.type == "cuda" else ():
        measure = functools.partial(_replayed, build, device)
        yield _line(f"{name}, captured", "difference from a plain call", measure, tolerance)


def _line(name: str, what: str, measure: Callable[[], float], most: float) -> Line:
    try:
        value = measure()
    except Exception as error:
        return row(name, what, "", failure(error))
    return row(
        name, what, f"{value:.0e}", "ok" if value <= most else failure(f"more than {most:g}")
    )


def _batches_kept(method: type, image: Tensor) -> float:
    net, kernel = Unrolled(method, layers=6, terms=2).to(image.device), SHAKE.to(image.device)
    optimiser = torch.optim.Adam(net.parameters(), 0.01)
    for step in range(_WARM_UP + _TRAINING_STEPS):
        if step == _WARM_UP:
            before = _bytes_in_use(image.device)
        optimiser.zero_grad()
        (net(deblurring(kernel, image.clone()), image).x - image).square().mean().backward()
        optimiser.step()
    return (_bytes_in_use(image.device) - before) / _TRAINING_STEPS / image.nbytes


def _bytes_in_use(device: torch.device) -> int:
    gc.collect()
    if device.type == "cuda":
        return torch.cuda.memory_allocated(device)
    tensors = (a for a in gc.get_objects() if type(a) is Tensor and a.layout == torch.strided)
    storages = (each.untyped_storage() for each in tensors if each.is_cpu)
    return sum({each.data_ptr(): each.nbytes() for each in storages}.values())


def _in_two_threads(image: Tensor, iterations: int) -> float:
    """Each meets sizes that are new, so one makes its tables while the other captures a graph."""
    kernel, together = SHAKE.to(image.device), threading.Barrier(2)

    def restored(cut: int) -> Tensor:
        return deblur(image[..., cut:, :], kernel, "paper", iterations=iterations)

    def in_step(first: int) -> list[Tensor]:
        together.wait()
        return [restored(cut) for cut in (first, first + 2)]

    with ThreadPoolExecutor(2) as pool:
        (one, three), (two, four) = pool.map(in_step, (1, 2))
    found = enumerate((one, two, three, four), 1)
    return max(_difference(each, restored(cut)) for cut, each in found)


def _calls(image: Tensor, steps: int) -> Iterator[tuple[str, tuple[Callable[[], Call], float]]]:
    """For each model and network, what builds a call of it, and the difference that passes."""
    kernel, grey = SHAKE.to(image.device), image[:, :1].contiguous()

    def solving() -> Call:
        problem = of_the_paper(image).to(image.device)
        solver = DR2(TAU, SIGMA, tol=0, max_iter=steps)
        return lambda: solver(problem, image).x

    def unrolled() -> Call:
        net, problem = Unrolled(DR2, 6, 2), deblurring(kernel, image)
        torch.nn.ModuleList([net, problem]).to(image.device)
        return lambda: net(problem, image).x

    def restoring(given: Tensor, psf: Tensor, model: Any, **options: Any) -> Callable[[], Call]:
        options |= {} if model == "learned" else {"iterations": steps}
        return lambda: lambda: deblur(given, psf, model, guesses=False, **options)

    def untrained() -> Call:
        net, mask = inpainting(image)
        return lambda: net(mask(image), mask, image.shape)

    def pretrained(operator: op.LinearOperator) -> Call:
        net, operator = ReconstructionNet.pretrained().to(image.device), operator.to(image.device)
        return lambda: net(operator(grey), operator, grey.shape)

    yield "the paper's problem, DR2", (solving, TOLERANCE)
    yield "Unrolled", (unrolled, TOLERANCE)
    for model in MODELS:
        yield f"deblur, {model}", (restoring(image, kernel, model), TOLERANCE)
    yield "deblur, learned", (restoring(image, kernel, "learned"), NETWORK_TOLERANCE)
    yield "deblur, a high level", (restoring(image + _HIGH_LEVEL, kernel, "tv"), NETWORK_TOLERANCE)
    stack = torch.stack([image[0, :2].roll(k, -1) for k in range(8)], 1)
    psf = kernels.gaussian(5, (1, 1, 1)).to(image)
    yield "deblur, a stack", (restoring(stack, psf, "poisson", dims=3), TOLERANCE)
    yield "ReconstructionNet", (untrained, NETWORK_TOLERANCE)
    scan = op.Radon(torch.linspace(0, 3, 30), 3 * image.shape[-1] // 2)
    for name, operator in (("denoising", op.Identity()), ("CT", scan)):
        build = functools.partial(pretrained, operator)
        yield f"the pretrained network, {name}", (build, NETWORK_TOLERANCE)


def _with_tf32(build: Callable[[], Call]) -> Callable[[], float]:
    @torch.no_grad()
    def measure() -> float:
        call = build()
        with _products_in("ieee"):
            expected = call()
        with _products_in("tf32"):
            return _difference(call(), expected)

    return measure


@contextlib.contextmanager
def _products_in(precision: str) -> Iterator[None]:
    setting: Any = torch.backends.cuda.matmul
    before, setting.fp32_precision = setting.fp32_precision, precision
    try:
        yield
    finally:
        setting.fp32_precision = before


@torch.no_grad()
def _replayed(build: Callable[[], Call], device: torch.device) -> float:
    call, graph = build(), torch.cuda.CUDAGraph()
    expected = call()
    with torch.cuda.device(device):
        with torch.cuda.graph(graph):
            found = call()
        graph.replay()
        return _difference(found, expected)


def _difference(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).abs().max())
