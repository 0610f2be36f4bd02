import functools

import pytest

from tests.convex import CASES, stated
from torchdr import DR1, DR2, FBF

both = pytest.mark.parametrize("method", [DR1, DR2])


@functools.cache
def optimum(name):
    return stated(name)[2].solve("CLARABEL")


@functools.cache
def solved(name, method, data=1.0, gain=1.0):
    problem, x0, _ = stated(name, data, gain)
    return problem, method()(problem, x0)


@both
@pytest.mark.parametrize("name", CASES)
def test_default_steps_reach_the_optimum_in_any_units(name, method):
    problem, solution = solved(name, method)
    assert solution.converged
    assert problem.objective(solution.x).item() == pytest.approx(optimum(name), rel=1e-4)
    for data, gain in ((1e-3, 1), (1e3, 1), (1, 1e-3), (1, 1e3)):
        scaled = solved(name, method, data, gain)[1]
        assert scaled.converged
        assert scaled.iterations <= 3 * solution.iterations


@pytest.mark.parametrize("name", ["lasso", "svm", "tv_denoising"])
def test_fbf_reaches_the_optimum(name):
    problem, solution = solved(name, FBF)
    assert problem.objective(solution.x).item() == pytest.approx(optimum(name), rel=1e-4)


@both
@pytest.mark.parametrize("name", ["svm", "tv_denoising", "heron", "portfolio", "lasso"])
def test_the_dual_objective_meets_the_primal(name, method):
    problem, solution = solved(name, method)
    assert problem.dual_objective(solution.v).item() == pytest.approx(optimum(name), rel=1e-3)


@both
@pytest.mark.parametrize("name", ["svm", "tv_denoising"])
def test_a_stop_on_the_gap_certifies_the_answer(name, method):
    problem, x0, _ = stated(name)
    solution = method(stop="gap", tol=1e-4)(problem, x0)
    assert solution.converged
    assert -1e-7 <= problem.objective(solution.x).item() / optimum(name) - 1 <= solution.residual
    assert solution.residual <= 1e-4
