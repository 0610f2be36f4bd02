"""`splitting="graph"` and `take_steps`."""

import numpy as np
import pytest
import torch

from tests.catalogue import dense, rand
from tests.conftest import NEEDS_ENGINE
from tests.optional import cp
from torchdr import DR1, DR2, FBF, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

BLUR = op.Blur(kernels.motion(3, 30).double(), "circular")
GRADIENT = op.Gradient(boundary="circular")


def deblurring(b, trust=1.0):
    fit = Term(fn.Saturated(fn.SquaredL2(trust), b >= 0.8), BLUR, offset=b)
    return Problem(fn.Box(0.3, 0.9), [fit, Term(fn.L21(0.05), GRADIENT)])


@pytest.mark.parametrize(
    ("method", "steps"),
    [(DR1, ()), (DR2, ()), (DR2, (None, [0.3, 0.1])), (DR2, (50.0, [0.3, 0.1]))],
)
@NEEDS_ENGINE
def test_it_reaches_the_minimum_that_cvxpy_finds(method, steps):
    b, trust = rand(1, 1, 6, 6).clamp_max(0.8), rand(1, 1, 6, 6)
    solution = method(*steps, tol=1e-6, splitting="graph")(deblurring(b, trust), b)
    assert solution.form == ("native" if method is DR2 else "mixed")

    x, target = cp.Variable(36), b.flatten().numpy()
    error = dense(BLUR, b.shape).numpy() @ x - target
    counted = cp.neg(error) + cp.multiply(target < 0.8, cp.pos(error))
    slopes = [dense(lambda x, d=d: x.roll(-1, d) - x, b.shape).numpy() @ x for d in (2, 3)]
    value = trust.flatten().numpy() @ cp.square(counted) / 2
    value += 0.05 * cp.sum(cp.norm(cp.vstack(slopes), axis=0))
    minimum = cp.Problem(cp.Minimize(value), [x >= 0.3, x <= 0.9]).solve("CLARABEL")
    np.testing.assert_allclose(solution.x.flatten(), x.value, atol=1e-3)
    assert deblurring(b, trust).dual_objective(solution.v).item() == pytest.approx(minimum, 1e-4)


def test_other_terms_in_any_order_and_their_gradients():
    def solve(b, **options):
        terms = [
            Term(fn.Huber(0.1), -2 * op.Haar(2)),
            Term(fn.L1(0.02), op.Gradient(axes=-1, spacing=2, boundary="circular")),
            Term(fn.SquaredL2(), 3 * BLUR, offset=b),
        ]
        return DR2(tol=1e-8, **options)(Problem(fn.L1(0.01), terms, linear=0.02), b.detach())

    b = rand(1, 2, 3, 4).requires_grad_()
    found, expected = solve(b, splitting="graph"), solve(b)
    torch.testing.assert_close(found[:2], expected[:2], atol=1e-5, rtol=0)
    slopes = [torch.autograd.grad(each.x.var(), b) for each in (found, expected)]
    torch.testing.assert_close(*slopes, atol=1e-5, rtol=0)


@pytest.mark.parametrize("operator", [op.Gradient(), op.Diagonal(2.0) @ BLUR, op.Fourier()])
def test_an_operator_without_a_spectrum_is_named(operator):
    problem = Problem(None, [Term(fn.L1(), BLUR), Term(fn.L1(), operator)])
    with pytest.raises(ValueError, match=r"terms\[1\] does not fit splitting='graph'"):
        DR2(1.0, 1.0, splitting="graph")(problem, rand(1, 1, 6, 6))


@pytest.mark.parametrize(
    "solver",
    [
        DR1(sigma=0.2, tol=0, max_iter=5),
        DR2(0.1, 0.2, [1.0, 1.5], tol=0, max_iter=5),
        FBF(0.1, tol=0, max_iter=5),
        DR2(9.0, 0.2, tol=0, max_iter=5, splitting="graph"),
    ],
)
def test_take_steps_gives_a_calls_x_and_the_gradient_of_the_steps(solver):
    b = rand(2, 1, 6, 6)
    before = b.clone()
    torch.testing.assert_close(solver.take_steps(deblurring(b), b), solver(deblurring(b), b).x)
    assert torch.equal(b, before)
    assert torch.autograd.gradcheck(
        lambda b: solver.take_steps(deblurring(b), b), b.requires_grad_(), fast_mode=True
    )


def test_take_steps_needs_its_steps():
    with pytest.raises(ValueError, match="needs its sigma"):
        DR1().take_steps(deblurring(rand(1, 1, 6, 6)), rand(1, 1, 6, 6))
