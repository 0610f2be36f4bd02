"""The engine's Douglas-Rachford on the graph, held to the tensor form on random problems."""

import math
import random

import pytest
import torch

from torchdr.imaging.canvas import Canvas
from torchdr.imaging.graph import Fit, Numbers, solve_on_graph


@pytest.mark.parametrize("seed", range(70))
def test_random_problems(seed):
    pick = random.Random(seed).choice
    dtype, batch, channels = pick([torch.float32, torch.float64]), pick([1, 3]), pick([1, 2, 3])
    dims = pick([2, 3])
    sides = [pick([1, 2, 5, 17, 90 if dims == 2 else 30]) for _ in range(dims)]
    b = torch.rand(batch, channels, *sides, dtype=dtype)
    kernel = torch.rand(pick([1, batch]), pick([1, channels]), *(pick([1, 4, 7]) for _ in sides))
    kernel = kernel / kernel.sum(list(range(-dims, 0)), True)
    canvas = Canvas(b, kernel.to(b), quick=pick([False, True]))
    trust = canvas.embed(torch.rand_like(b[: pick([1, batch]), :1]))
    fit, gains = Fit(trust, photons=pick([False, True])), [pick([1, 0.4]) for _ in sides]
    step, a, c, weight, lower, upper, ceiling = 0.2 + torch.rand(7, batch, dtype=dtype)
    bounds = pick([(lower / 4, upper + 0.3), (lower - math.inf, upper + math.inf)])
    numbers = Numbers(step, a, c, weight / 9, *bounds, ceiling)
    iterations, threads = pick([1, 2, 9]), torch.get_num_threads()
    expected = solve_on_graph(canvas, fit, numbers, iterations, False, gains)
    try:
        torch.set_num_threads(pick([1, 2, 5]))
        found = solve_on_graph(canvas, fit, numbers, iterations, None, gains)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(found, expected, atol=200 * torch.finfo(dtype).eps, rtol=0)
