import math

import pytest
import torch
from torch import nn

from tests.catalogue import randn
from tests.convex import stated
from torchdr import DR1, DR2, FBF, ConvergenceWarning, Problem, Status, Term
from torchdr import functions as fn
from torchdr import operators as op

both = pytest.mark.parametrize("method", [DR1, DR2])
every_method = pytest.mark.parametrize("method", [DR1, DR2, FBF])


def denoising(b, weight=0.2):
    return Problem(fn.LeastSquares(None, b), [Term(fn.L21(weight), op.Gradient())])


@every_method
def test_each_sample_comes_out_as_it_would_alone(method, device):
    b, weights = randn(2, 1, 8, 8).to(device), torch.tensor([0.01, 0.6], device=device)
    together = method()(denoising(b, weights), b)
    assert together.iterations[0] < together.iterations[1]
    for i in range(2):
        alone = method()(denoising(b[i, None], weights[i]), b[i, None])
        assert alone.iterations == together.iterations[i]
        torch.testing.assert_close(alone.x[0], together.x[i])


@both
def test_the_residual_depends_on_neither_size_nor_scale(method):
    b, solver = randn(1, 1, 8, 8), method(0.3, 0.3, tol=0, max_iter=20)
    large = 1e4 * b.repeat(1, 9, 1, 1)
    expected = solver(denoising(b), b).residual
    torch.testing.assert_close(solver(denoising(large, 2e3), large).residual, expected)


@every_method
@pytest.mark.parametrize("first", [10, 37])
def test_resuming_equals_one_run(method, first):
    problem, x0, _ = stated("least_absolute_deviations")
    state = method(tol=0, max_iter=first)(problem, x0).state
    resumed = method(tol=0, max_iter=90 - first)(problem, x0, state=state)
    torch.testing.assert_close(resumed.x, method(tol=0, max_iter=90)(problem, x0).x)


@both
def test_a_warm_start_from_either_method_saves_iterations(method):
    b = randn(1, 1, 8, 8)
    state = DR1()(denoising(b, 0.5), b).state
    warm, cold = (method(tol=1e-4)(denoising(b, 0.5), b, state=s) for s in (state, None))
    assert warm.iterations == 10 < cold.iterations


def test_a_callback_records_and_stops():
    b, seen = randn(1, 1, 8, 8), []
    solution = DR1()(denoising(b), b, callback=lambda p: seen.append(p) or p.iteration == 6)
    assert [p.iteration for p in seen] == list(range(7))
    assert (solution.status, solution.iterations, solution.converged) == (Status.STOPPED, 7, False)
    assert torch.equal(solution.x, seen[-1].x)


@both
def test_given_steps_never_change(method):
    b = randn(1, 1, 8, 8)
    assert method(tau=0.25)(denoising(b), b).state.steps.tau == 0.25
    assert method(sigma=0.5)(denoising(b), b).state.steps.sigma == 0.5


@every_method
def test_automatic_steps_keep_the_condition_and_settle(method):
    problem, x0, _ = stated("poisson")
    norms, state = problem.norm_bounds(x0), None
    for _ in range(6):
        state = method(tol=0, max_iter=10)(problem, x0, state=state).state
        assert state.steps.tau * (state.steps.sigma * norms**2).sum() < method.bound_for(problem)
    later = method(tol=0, max_iter=50)(problem, x0, state=state._replace(iteration=19_990)).state
    assert torch.equal(later.steps.sigma, state.steps.sigma)


@pytest.mark.parametrize(
    ("solver", "infconv", "message"),
    [
        (DR1(1, 1), None, "< 4, but these steps give 4;"),
        (DR2(0.5, 1), None, "< 1, but these steps give 2;"),
        (DR2(0.1, 1), fn.Box(0, 1), "< 0.25, but these steps give 0.4;"),
        (FBF(0.5), None, "< 1, but these steps give 1;"),
        (FBF(), fn.Box(0, 1), "infconv"),
        (DR1(sigma=[1, 1]), None, "does not fit 1 terms"),
    ],
)
def test_inadmissible_steps_are_refused(solver, infconv, message):
    with pytest.raises(ValueError, match=message):
        solver(Problem(None, [Term(fn.L1(), 2 * op.Identity(), infconv=infconv)]), randn(1, 3))


@both
def test_the_norm_is_squared(method):
    b = randn(1, 9)
    problem = Problem(None, [Term(fn.SquaredL2(), 10 * op.Identity(), offset=b)])
    torch.testing.assert_close(method(tau=0.01)(problem, b).x, b / 10, atol=1e-4, rtol=0)


@both
def test_a_scheduled_relaxation(method):
    b, schedule = randn(1, 1, 6, 6), [0.5, 1.0, 1.9]
    state = None
    for relaxation in (*schedule, 1.9):
        expected = method(0.3, 0.3, relaxation, tol=0, max_iter=1)(denoising(b), b, state=state)
        state = expected.state
    for given in (schedule, lambda k: schedule[min(k, 2)]):
        found = method(0.3, 0.3, given, tol=0, max_iter=4)(denoising(b), b)
        torch.testing.assert_close(found.x, expected.x)


def test_running_out_of_iterations_is_reported():
    b = randn(1, 1, 8, 8)
    with pytest.warns(ConvergenceWarning, match="did not converge in 3 iterations"):
        solution = DR1(max_iter=3)(denoising(b), b)
    assert (solution.status, solution.converged) == (Status.MAX_ITER, False)


@every_method
@pytest.mark.parametrize("tol", [0, 1e-5])
def test_nan_is_reported_and_spares_the_other_samples(method, tol):
    b, poison = randn(2, 5), torch.tensor([[1.0], [math.nan]])
    problem = Problem(fn.PlugIn(lambda x: x * poison), [Term(fn.SquaredL2(), offset=b)])
    with pytest.warns(ConvergenceWarning, match="1 of 2 samples became NaN"):
        solution = method(tol=tol, max_iter=300)(problem, torch.zeros_like(b))
    assert (solution.status[1], solution.converged[1]) == (Status.NON_FINITE, False)
    torch.testing.assert_close(solution.x[0], b[0], atol=1e-3, rtol=0)


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("g", [fn.SquaredL2(), fn.L1(), fn.Point()], ids=["l2", "l1", "point"])
def test_a_solution_without_forces_converges(g, dtype, method):
    matrix, x = randn(9, 4), randn(1, 4).to(dtype)
    problem = Problem(None, [Term(g, op.Matrix(matrix), offset=x.double() @ matrix.T)])
    torch.testing.assert_close(method(max_iter=2000)(problem, 0 * x).x, x, atol=1e-3, rtol=0)


def test_an_infinite_gap_is_reported():
    problem, x0, _ = stated("least_absolute_deviations")
    with pytest.warns(ConvergenceWarning, match="gap is not finite"):
        DR1(stop="gap")(problem, x0)


@every_method
def test_inputs_are_untouched_and_the_solver_keeps_nothing(method):
    b, solver = randn(1, 1, 8, 8), method()
    copy, before = b.clone(), dict(vars(solver))
    solver(denoising(b), b)
    assert torch.equal(b, copy)
    assert vars(solver) == before
    assert isinstance(solver, nn.Module)


def test_half_precision_is_solved_in_single():
    b = torch.rand(1, 1, 17, 19).bfloat16()
    problem = Problem(fn.LeastSquares(op.Blur(torch.rand(7, 7), "circular"), b), [Term(fn.L1())])
    solver = DR1(tol=0, max_iter=9)
    assert torch.equal(solver(problem, b).x, solver(problem, b.float()).x.bfloat16())


@pytest.mark.parametrize(
    ("x0", "error", "message"),
    [
        (torch.full((1, 3), math.nan), ValueError, "x0 contains NaN"),
        (torch.ones(0, 3), ValueError, "x0 is empty"),
        (torch.ones(1, 3, dtype=torch.int64), TypeError, "x0 must be a floating-point"),
        (torch.ones(3), ValueError, "batch in dimension 0"),
        (torch.ones(1, 4), ValueError, r"terms\[0\].*offset has shape \(1, 3\)"),
    ],
)
def test_bad_starts(x0, error, message):
    with pytest.raises(error, match=message):
        DR1()(Problem(None, [Term(fn.L1(), offset=torch.ones(1, 3))]), x0)
