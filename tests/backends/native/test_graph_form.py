"""The engine's Douglas-Rachford on the graph, held to the tensor form on random problems."""

import math
import random

import pytest
import torch

from torchdr import DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op


def drawn(seed, sides=(1, 2, 5, 17, 30)):
    """A problem of the kind that the backends step as a whole, its start, and its steps."""
    pick = random.Random(seed).choice
    dtype, batch, channels = pick([torch.float32, torch.float64]), pick([1, 3]), pick([1, 2, 3])
    dims = pick([2, 3])
    shape = [*(pick(sides) for _ in range(dims - 1)), 2 * pick(sides)]
    b = torch.rand(batch, channels, *shape, dtype=dtype)
    taps = (min(pick([1, 4, 7]), 2 * side) for side in shape)
    kernel = torch.rand(pick([1, batch]), pick([1, channels]), *taps)
    blur = op.Blur(kernel / kernel.sum(list(range(-dims, 0)), True), "circular", dims=dims)
    trust = pick([1.0, (torch.rand_like(b[: pick([1, batch]), :1]) - 0.2).relu()])
    g, offset = pick([(fn.SquaredL2(trust), b), (fn.KullbackLeibler(b, trust), None)])
    g = pick([g, 2 * g, fn.Saturated(g, b > 0.7)])
    tau, weight, lower, upper, *sigma = 0.2 + torch.rand(6, batch, dtype=dtype)
    ends = [each.view(-1, *[1] * (1 + dims)) for each in (lower / 4, upper + 0.3)]
    f = pick([None, fn.Box(*ends), fn.Box(0, math.inf)])
    gradient = op.Gradient(dims, spacing=[pick([1, 2.5]) for _ in shape], boundary="circular")
    terms = [Term(g, blur, offset=offset), Term(fn.L21(weight / 9, (1, 2)), gradient)]
    return Problem(f, terms), b, (9 * tau, torch.stack(sigma, 1), pick([1.0, 1.9]))


def assert_same_on_the_graph(problem, x0, steps, iterations, fused, form):
    fast, plain = (
        DR2(*steps, tol=0, max_iter=iterations, fused=each, splitting="graph")
        for each in (fused, False)
    )
    found, expected = fast(problem, x0), plain(problem, x0)
    assert (found.form, expected.form) == (form, "tensor")
    close = {"atol": 400 * torch.finfo(x0.dtype).eps, "rtol": 0}
    torch.testing.assert_close(found[:2], expected[:2], **close)
    for solver in (fast, plain):
        torch.testing.assert_close(solver.take_steps(problem, x0), expected.x, **close)


@pytest.mark.parametrize("seed", range(70))
def test_random_problems(seed):
    pick, threads = random.Random(seed).choice, torch.get_num_threads()
    try:
        torch.set_num_threads(pick([1, 2, 5]))
        assert_same_on_the_graph(*drawn(seed), pick([1, 2, 3, 9]), None, "native")
    finally:
        torch.set_num_threads(threads)
