"""Badly scaled problems: equilibration, the limits on adaptation, and the stopping test."""

import warnings

import pytest
import torch

from tests.badly_scaled import drawn
from tests.catalogue import FUNCTIONS, SHAPE, rand, randn
from torchdr import DR1, DR2, FBF, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.functions.rescaled import can_rescale, rescaled_function
from torchdr.problem.rescaling import Equilibration, may_scale
from torchdr.problem.scales import find_scales
from torchdr.testing import check_prox

both = pytest.mark.parametrize("method", [DR1, DR2])
ZERO = torch.zeros(1, 2, dtype=torch.float64)

DIAGONALS = {
    "matrix": lambda d: op.Matrix(d.diag()),
    "sparse": lambda d: op.Matrix(d.diag().to_sparse()),
    "per sample": lambda d: op.Matrix(d.diag()[None]),
    "diagonal": op.Diagonal,
    "multiple": lambda d: 4 * op.Diagonal(d / 4),
    "product": lambda d: op.Diagonal(d.sqrt()) @ op.Matrix(d.sqrt().diag()),
    "callable": lambda d: op.FromCallable(lambda x: d * x, adjoint=lambda y: d * y),
}


class OwnL1(fn.L1):
    """A user's class, which equilibration must leave alone."""


class OwnSquare(fn.SquaredL2):
    pass


def lasso(scale, kind="matrix", l1=fn.L1, square=fn.SquaredL2):
    """Its answer is (1/scale, 0.999), with an objective of 0.001."""
    operator = DIAGONALS[kind](torch.tensor([scale, 1], dtype=torch.float64))
    return Problem(l1(1e-3), [Term(square(), operator, offset=[[1, 1]])])


@pytest.mark.parametrize("method", [DR1, DR2, FBF])
@pytest.mark.parametrize("scale", [1e3, 1e4, 1e5])
@pytest.mark.parametrize("kind", DIAGONALS)
def test_one_large_entry(kind, scale, method):
    solution = method(max_iter=2000)(lasso(scale, kind), ZERO)
    assert solution.converged
    expected = torch.tensor([[1 / scale, 0.999]], dtype=torch.float64)
    torch.testing.assert_close(solution.x, expected, rtol=1e-3, atol=0)
    assert solution.v[0][0, 1].item() == pytest.approx(-1e-3, rel=1e-2)


@both
@pytest.mark.parametrize("scale", [1e3, 1e5])
def test_without_equilibration_there_is_no_blow_up_and_no_false_success(scale, method):
    problem = lasso(scale, l1=OwnL1, square=OwnSquare)
    for solver in (method(max_iter=3000), method(sigma=1, max_iter=500)):
        with warnings.catch_warnings(action="ignore"):
            solution = solver(problem, ZERO)
        assert problem.objective(solution.x) <= (1.001e-3 if solution.converged else 0.5001)


@both
@pytest.mark.parametrize("seed", range(11, 21))
def test_random_problems_against_cvxpy(seed, method):
    problem, x0, minimum = drawn(seed)
    solution = method()(problem, x0)
    assert solution.converged
    assert problem.objective(solution.x).item() == pytest.approx(minimum, rel=1e-3)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_stretched_function_has_the_right_prox(name):
    function, factors = FUNCTIONS[name](), (2 * randn(*SHAPE)).exp()
    if not can_rescale(function):
        pytest.skip("its prox has no form with a step for each element")
    function, x = rescaled_function(function, factors), randn(*SHAPE).requires_grad_()
    check_prox(function, SHAPE)
    torch.testing.assert_close(function.prox(x, 0.5) + 0.5 * function.prox_conjugate(2 * x, 2), x)
    assert torch.autograd.gradcheck(lambda x: function.prox(x, 0.5), x, fast_mode=True)


def uneven_problem(offset):
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(6, 3, generator=generator).double() * torch.tensor([1e-2, 1, 1e2])
    terms = [
        Term(fn.SquaredL2(), op.Matrix(matrix), offset=offset, infconv=fn.L1(9)),
        Term(fn.Huber(0.1), op.Gradient(1)),
    ]
    return Problem(fn.SquaredL2(1e-3), terms, linear=torch.tensor([0, 0.1, 0]))


@both
def test_the_steps_obey_the_condition_in_the_new_variables(method):
    problem, x = uneven_problem(randn(1, 6)), randn(1, 3)
    scales = find_scales(problem.prepare(x), x, may_scale(problem))
    new = Equilibration(scales).problem(problem)
    torch.testing.assert_close(new.objective(x / scales.columns), problem.objective(x))
    matrices = (torch.autograd.functional.jacobian(t.operator, x).view(-1, 3) for t in new.terms)
    norms = torch.stack([torch.linalg.matrix_norm(each, 2) for each in matrices])
    steps = method(tol=0, max_iter=50)(problem, x).state.steps
    assert steps.tau * (steps.sigma * norms**2).sum() < method.bound


@both
def test_states_callbacks_and_gradients_are_in_the_users_variables(method):
    offset, x0, seen = randn(1, 6), randn(1, 3), []
    problem = uneven_problem(offset)
    whole = method(tol=0, max_iter=90)(problem, x0, callback=seen.append)
    torch.testing.assert_close((seen[-1].x, seen[-1].v), whole[:2])
    state = method(tol=0, max_iter=37)(problem, x0).state
    torch.testing.assert_close(method(tol=0, max_iter=53)(problem, x0, state=state).x, whole.x)
    solution = method(tol=1e-9)(problem, x0)
    fixed = method(sigma=1, tol=0, max_iter=3)(problem, x0, state=solution.state)
    # DR1's iterate can lag behind its answer, and small steps then stay at the iterate.
    torch.testing.assert_close(fixed.x, solution.state.point.x)
    torch.testing.assert_close(fixed.x, solution.x, atol=1e-4, rtol=0)
    assert torch.autograd.gradcheck(
        lambda b: method(tol=1e-10)(uneven_problem(b), x0).x,
        offset.requires_grad_(),
        fast_mode=True,
    )


@both
def test_a_sample_is_scaled_as_it_would_be_alone(method):
    matrices, b = randn(2, 8, 3), randn(2, 8)
    matrices[1] *= 10 ** (4 * rand(8, 1))

    def solve(part):
        problem = Problem(fn.L1(), [Term(fn.Huber(), op.Matrix(matrices[part]), offset=b[part])])
        return method()(problem, torch.zeros(2, 3).double()[part])

    together = solve(slice(2))
    for part in (slice(1), slice(1, 2)):
        torch.testing.assert_close(solve(part).x, together.x[part])
