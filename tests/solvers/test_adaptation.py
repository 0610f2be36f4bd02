"""What automatic steps gain, and how they undo a change that did harm."""

import math
import re

import pytest
import torch

from tests.badly_scaled import drawn
from tests.catalogue import randn
from tests.pictures import KERNEL, sharp_cat
from torchdr import DR1, DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op


@pytest.mark.parametrize("seed", [11, 13, 14])
def test_restarts_and_balance_keep_a_solve_short(seed):
    """Each takes about 450 iterations, and one or another takes 900 without either."""
    problem, x0, _ = drawn(seed)
    assert DR1(max_iter=700)(problem, x0).converged


@pytest.mark.parametrize(
    ("strayed", "earlier_residual", "goes_back"), [(5, 1e-3, True), (1, 1e-3, False), (5, 9, False)]
)
def test_steps_that_strayed_and_lost_all_progress_go_back(strayed, earlier_residual, goes_back):
    b = randn(1, 12)
    problem = Problem(fn.L1(0.1), [Term(fn.L1(), op.Gradient(1), offset=b[:, None])])
    best, far = DR2(tol=1e-3)(problem, b), DR2(tol=0, max_iter=9)(problem, 1e6 * b).state
    first = far.steps.sigma * math.exp(-strayed)
    lost = far._replace(
        anchor=far.anchor._replace(position=(best.x, *best.v)),
        limits=far.limits._replace(first_sigma=first, residual=b.new_full((1,), earlier_residual)),
    )
    after = DR2(tol=0, max_iter=1)(problem, b, state=lost).state
    assert torch.equal(after.point.x, best.x) == goes_back
    if goes_back:
        assert 1 < (after.steps.sigma / first).log() < strayed - 1


def test_the_graph_comes_far_nearer_to_the_minimum_in_few_steps():
    blur = op.Blur(KERNEL, "circular")
    b = blur(sharp_cat(48)[None, :1]) + 0.005 * torch.randn(48, 48)
    smooth = Term(fn.L21(1e-3), op.Gradient(boundary="circular"))
    problem = Problem(None, [Term(fn.SquaredL2(), blur, offset=b), smooth])
    solvers = DR2(tol=1e-4), DR2(tol=0, max_iter=30), DR2(tol=0, max_iter=30, splitting="graph")
    minimum, plain, graph = (problem.objective(solver(problem, b).x) for solver in solvers)
    assert graph - minimum < (plain - minimum) / 10


def test_each_rule_that_acts_leaves_its_name_in_the_notes():
    def names(solver, problem, x0):
        return set(re.findall("Step rule '(.*?)'", " ".join(solver(problem, x0).notes)))

    b = torch.rand(1, 1, 16, 16)
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(0.5), op.Gradient())])
    assert names(DR1(tol=0, max_iter=9), problem, b) == set()
    assert names(DR1(sigma=1.0, tol=0, max_iter=99), problem, b) == set()
    assert names(DR2(tol=0, max_iter=11), problem, b) == {"balance"}
    assert {"long steps", "rounding"} <= names(DR1(tol=0, max_iter=900), problem, b)
    circling = Problem(None, [Term(fn.Point(b[0, 0, :1]), op.Matrix(torch.randn(16, 16)))])
    assert "restart" in names(DR2(tol=0, max_iter=150), circling, b[0, 0, :1])
