"""The paper's deblurring problem, beside ODL and PyProximal."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from time import perf_counter

import numpy as np
import torch
from torch import Tensor

import torchdr
from benchmarks import peers
from benchmarks.measure import in_new_process, medians, seconds, table
from examples.paper_deblurring import CONFIG, images, problem_for
from torchdr import DR1, DR2, Problem
from torchdr import functions as fn

_MINIMUM = 44.591492
_PEER_PATIENCE = 1500


class _OwnL1(fn.Function):
    """The paper's data term as a user would write it, which the engine does not know."""

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x - x.clamp(-step, step)


def iteration(device: str) -> None:
    """Time per iteration in ms, through the public call with its set-up included."""
    header = ("size", "solver", "peer", "fused=False", "default", "fused=False ×", "default ×")
    pairs = itertools.product((256, 1024), ("DR1", "DR2"))
    table(
        (*header, "own prox, fused=False", "own prox, default", "first call, extra (s)"),
        (_iteration_row(*each, device) for each in pairs),
    )


def _iteration_row(size: int, name: str, device: str) -> Iterator[object]:
    observed = images(size)[1].float().to(device)
    array, problem = observed[0, 0].cpu().numpy(), problem_for(observed)
    if name == "DR1":
        peer = functools.partial(peers.odl_solve, array, steps=CONFIG["DR1"])
        twin = DR1(**CONFIG["DR1"], tol=0, max_iter=5)
    else:
        peer = functools.partial(peers.pyproximal_solve, array)
        twin = DR2(peers.PRIMAL_DUAL_STEP, peers.PRIMAL_DUAL_STEP, 1.0, tol=0, max_iter=5)
    np.testing.assert_allclose(twin(problem, observed).x[0, 0].cpu(), peer(5), atol=1e-4)

    own = problem_for(observed)
    own.terms[0].g = _OwnL1()
    few = 10240 // size
    runs = {
        "peer": (peer, few),
        "tensor": (functools.partial(_solve, name, problem, observed, False), 5 * few),
        "default": (functools.partial(_solve, name, problem, observed, None), 25 * few),
        "own, tensor": (functools.partial(_solve, name, own, observed, False), 5 * few),
        "own, default": (functools.partial(_solve, name, own, observed, None), 10 * few),
    }
    times = medians({key: functools.partial(*run) for key, run in runs.items()})
    theirs, tensor, default, *with_own = (1e3 * times[key] / runs[key][1] for key in runs)
    yield from (f"{size}²", name, theirs, tensor, default, theirs / tensor, theirs / default)
    yield from (*with_own, in_new_process(_first_call_extra, name, size, device))


def _solve(name: str, problem: Problem, x0: Tensor, fused: bool | None, iterations: int) -> None:
    getattr(torchdr, name)(**CONFIG[name], tol=0, max_iter=iterations, fused=fused)(problem, x0)


def _first_call_extra(name: str, size: int, device: str) -> float:
    observed = images(size)[1].float().to(device)
    call = functools.partial(_solve, name, problem_for(observed), observed, None, 10)
    return seconds(call) - seconds(call)


def accuracy(device: str) -> None:
    """Time to come within 0.1% of the minimum, with each library's default steps."""
    table(("solver", "iterations", "above the minimum (%)", "time (s)"), _accuracy_rows(device))


def _accuracy_rows(device: str) -> Iterator[tuple[object, ...]]:
    observed = images(256)[1].float().to(device)
    array, problem = observed[0, 0].cpu().numpy(), problem_for(observed)
    for method in (DR1, DR2):
        with _Watch(observed) as watch:
            method(tol=0)(problem, observed, callback=lambda progress: watch(progress.x))
        solver = method(tol=0, max_iter=watch.count)
        time = medians({"solve": functools.partial(solver, problem, observed)})["solve"]
        yield method.__name__, watch.count, watch.excess, time
    solvers = {
        "ODL": functools.partial(peers.odl_solve, steps=None),
        "PyProximal": peers.pyproximal_solve,
    }
    for name, solve in solvers.items():
        started = perf_counter()
        with _Watch(observed) as watch:
            solve(array, _PEER_PATIENCE, watch=watch)
        yield name, watch.count, watch.excess, perf_counter() - started


class _Watch(contextlib.AbstractContextManager):
    """A callback that ends a run, by an exception, once the objective is within 0.1%."""

    def __init__(self, observed: Tensor) -> None:
        self.observed, self.problem = observed, problem_for(observed)
        self.count, self.excess = 0, 0.0

    def __call__(self, x: Tensor | np.ndarray) -> None:
        self.count += 1
        if self.count % 50 == 0:
            value = self.problem.objective(
                torch.as_tensor(x).to(self.observed).view_as(self.observed)
            )
            self.excess = 100 * (value.item() / _MINIMUM - 1)
            if self.excess < 0.1:
                raise StopIteration

    def __exit__(self, kind: type | None, *details: object) -> bool:
        return kind is StopIteration
