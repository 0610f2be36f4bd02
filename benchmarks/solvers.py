"""The paper's deblurring problem, beside ODL and PyProximal."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from time import perf_counter

import numpy as np
import torch
from torch import Tensor

from benchmarks import peers
from benchmarks.measure import in_new_process, medians, seconds, table
from benchmarks.scaling import paper_solve, start_up
from examples.paper_deblurring import CONFIG, images, problem_for
from torchdr import DR1, DR2

_MINIMUM = 44.591492
_PEER_PATIENCE = 1500


def iteration(device: str) -> None:
    """Time per iteration, through the public call with its set-up included."""
    header = ("size", "solver", "peer (ms)", "eager (ms)", "fused (ms)", "eager ×", "fused ×")
    pairs = itertools.product((256, 1024), ("DR1", "DR2"))
    table(
        (*header, "first call (s)", "in a second process (s)"),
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

    first = seconds(lambda: paper_solve(name, observed, 4, True))
    counts = (
        {"peer": 40, "eager": 200, "fused": 1000}
        if size == 256
        else {"peer": 10, "eager": 50, "fused": 200}
    )
    times = medians(
        {
            "peer": lambda: peer(counts["peer"]),
            "eager": lambda: paper_solve(name, observed, counts["eager"], False),
            "fused": lambda: paper_solve(name, observed, counts["fused"], True),
        }
    )
    theirs, eager, fused = (1e3 * times[each] / counts[each] for each in times)
    yield from (f"{size}²", name, theirs, eager, fused, theirs / eager, theirs / fused, first)
    yield in_new_process(start_up, name, size, device)


def accuracy(device: str) -> None:
    """Time to come within 0.1% of the minimum, with each library's default steps."""
    table(("solver", "iterations", "above the minimum (%)", "time (s)"), _accuracy_rows(device))


def _accuracy_rows(device: str) -> Iterator[tuple[object, ...]]:
    observed = images(256)[1].float().to(device)
    array, problem = observed[0, 0].cpu().numpy(), problem_for(observed)
    for method in (DR1, DR2):
        with _Watch(observed) as watch:
            method(tol=0)(problem, observed, callback=lambda progress: watch(progress.x))
        for fused in (False, True):
            method(tol=0, max_iter=4, fused=fused)(problem, observed)
            solver = method(tol=0, max_iter=watch.count, fused=fused)
            time = seconds(functools.partial(solver, problem, observed))
            yield method.__name__ + ", fused" * fused, watch.count, watch.excess, time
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
