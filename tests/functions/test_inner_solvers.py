"""Gradients through an iterative prox, for each of its tensors, against finite differences."""

import pytest
import torch

from tests.catalogue import rand
from torchdr import DR1, DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op


def blur(width):
    taps = (-((torch.arange(-2, 3) / width) ** 2) / 2).exp()
    return op.Blur(taps[:, None] * taps / taps.sum() ** 2, "zero")


ITERATIVE = {
    "least squares": lambda width, weight, b: fn.LeastSquares(blur(width), b, weight),
    "cut short": lambda width, weight, b: fn.LeastSquares(blur(width), b, weight, max_iter=2),
    "conjugate": lambda width, weight, b: fn.Conjugate(fn.LeastSquares(blur(width), b, weight)),
    "tv": lambda width, weight, b: fn.Translated(width * fn.TotalVariation(weight / 20), b),
}
each_function = pytest.mark.parametrize("name", ITERATIVE)


def check(result_of, side=12):
    numbers = (torch.tensor(value, dtype=torch.float64) for value in (1.2, 0.8))
    inputs = [each.requires_grad_() for each in (*numbers, *rand(2, 2, 1, side, side).clone())]
    assert torch.autograd.gradcheck(result_of, inputs, fast_mode=True)


@each_function
def test_a_prox(name):
    check(lambda width, weight, b, x: ITERATIVE[name](width, weight, b).prox(x, width), 6)


@each_function
@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("layers", [2, 6])
def test_unrolled_layers(name, method, layers):
    def result_of(width, weight, b, x):
        h, network = ITERATIVE[name](width, weight, b), Unrolled(method, layers, 2)
        return network(Problem(h, [Term(fn.L21(0.1), op.Gradient()), Term(h)]), x).x

    check(result_of)


@pytest.mark.parametrize("name", ["least squares", "tv"])
def test_a_whole_solve(name):
    def result_of(width, weight, b, x):
        problem = Problem(ITERATIVE[name](width, weight, b), [Term(fn.SquaredL2(), offset=x)])
        return DR1(tol=1e-9, max_iter=200)(problem, x.detach()).x

    check(result_of, 4)
