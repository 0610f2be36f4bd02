"""Fake CUDA tensors raise on a mix of devices and on any read of a value, with no GPU present."""

import pytest
import torch

from tests.catalogue import COMPLEX_OPERATORS, FUNCTIONS, OPERATORS, SHAPE
from tests.fake_cuda import fake_cuda
from torchdr import DR1, DR2, FBF, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

# Sparse products and the autograd engine have no fake form.
NEED_A_DEVICE = {"sparse", "callable"}


def on_fake_cuda(solver, problem):
    with fake_cuda(), torch.no_grad():
        solution = solver(problem, torch.empty(SHAPE, device="cuda"))
    return {t.device.type for t in (solution.x, *solution.v, solution.residual, solution.converged)}


@pytest.mark.parametrize("method", [DR1, DR2, FBF])
@pytest.mark.parametrize("name", sorted(OPERATORS.keys() - NEED_A_DEVICE))
def test_operators(name, method):
    problem = Problem(fn.Box(0, 1), [Term(fn.L1(), OPERATORS[name]())])
    assert on_fake_cuda(method(max_iter=1), problem) == {"cuda"}


@pytest.mark.parametrize("name", sorted(COMPLEX_OPERATORS.keys() - NEED_A_DEVICE))
def test_complex_operators(name):
    problem = Problem(None, [Term(fn.L1(), COMPLEX_OPERATORS[name]())])
    assert on_fake_cuda(DR1(max_iter=1), problem) == {"cuda"}


def test_the_factors_of_an_operator_may_be_on_different_devices():
    blur = op.Blur(torch.rand(2, 1, 3, 3))
    with fake_cuda(), torch.no_grad():
        mask = op.Diagonal(torch.ones(SHAPE, device="cuda"))
        problem = Problem(None, [Term(fn.L1(), mask @ blur), Term(fn.L1(), blur @ mask)])
        assert DR1(max_iter=1)(problem, torch.empty(SHAPE, device="cuda")).x.is_cuda


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    function = FUNCTIONS[name]()
    function.max_iter = 2  # Fake values never let an inner loop stop early.
    problem = Problem(function, [Term(function, infconv=function)])
    assert on_fake_cuda(DR2(max_iter=1), problem) == {"cuda"}


@pytest.mark.parametrize(
    "solver", [DR1(max_iter=11), DR2(max_iter=11), Unrolled(DR1, 2, 1), Unrolled(DR2, 2, 1)]
)
def test_adaptation_and_unrolling(solver):
    term = Term(fn.L21(), op.Gradient(), offset=1.0, infconv=fn.Ball())
    assert on_fake_cuda(solver, Problem(None, [term], linear=torch.ones(SHAPE))) == {"cuda"}
