import pytest
import torch
from scipy import optimize

from tests.catalogue import randn
from tests.convex import stated
from torchdr import DR1, DR2, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

pytestmark = pytest.mark.parametrize("method", [DR1, DR2])


def monotone(size):
    root, skew = randn(size, size), randn(size, size)
    return root @ root.T / size + skew - skew.T


def linear_inclusion():
    """Three matrices, the problem that they are put into, and its solution by linear algebra."""
    a, b, d, matrix, r, z = monotone(4), monotone(3), monotone(3), randn(3, 4), randn(3), randn(4)
    parallel_sum = (b.inverse() + d.inverse()).inverse()
    x = torch.linalg.solve(a + matrix.T @ parallel_sum @ matrix, z + matrix.T @ parallel_sum @ r)

    def problem(f, g, ell):
        return Problem(f, [Term(g, op.Matrix(matrix), offset=r, infconv=ell)], linear=z)

    return [fn.LinearMonotone(each) for each in (a, b, d)], problem, x[None]


def test_a_parallel_sum_of_linear_operators(method):
    operators, problem, expected = linear_inclusion()
    solution = method(tol=1e-9)(problem(*operators), torch.zeros_like(expected))
    torch.testing.assert_close(solution.x, expected)
    with pytest.raises(TypeError, match="no objective"):
        problem(*operators).objective(solution.x)


class Sloppy(fn.MonotoneOperator):
    """Errs by as much as it is allowed to."""

    iterative = True

    def __init__(self, exact):
        super().__init__()
        self.exact, self.calls = exact, []

    def inexact_resolvent(self, x, step, tolerance, warm):
        self.calls.append((float(tolerance), None if warm is None else int(warm)))
        error = tolerance * x.norm() * unit(torch.randn_like(x))
        return self.exact.resolvent(x, step) + error, x.new_ones(1) if warm is None else warm + 1


def unit(x):
    return x / x.norm()


@pytest.mark.parametrize("place", range(3), ids=["A", "B", "D"])
def test_summable_errors_still_converge(method, place):
    operators, problem, expected = linear_inclusion()
    operators[place] = sloppy = Sloppy(operators[place])
    solver = method(sigma=0.3, tol=0, max_iter=1000, inner_tol=lambda k: 1 / (k + 1) ** 2)
    with torch.no_grad():
        x = solver(problem(*operators), torch.zeros_like(expected)).x
    torch.testing.assert_close(x, expected, atol=1e-4, rtol=0)
    assert sloppy.calls[:3] == [(1, None), (1 / 4, 1), (1 / 9, 2)]


def test_a_matrix_game_has_the_value_of_its_linear_programme(method):
    payoff, field = randn(4, 5), torch.zeros(9, 9, dtype=torch.float64)
    field[:4, 4:], field[4:, :4] = payoff, -payoff.T
    strategies = fn.SeparableSum([fn.Simplex(), fn.Simplex()], [4, 5])
    solution = method()(Problem(strategies, [Term(fn.LinearMonotone(field))]), randn(1, 9))
    rows = torch.cat([payoff.T, -torch.ones(5, 1)], 1).numpy()
    bounds = [(0, None)] * 4 + [(None, None)]
    value = optimize.linprog([0, 0, 0, 0, 1], rows, [0] * 5, [[1, 1, 1, 1, 0]], [1], bounds).fun
    assert (solution.x[0, :4] @ payoff).max().item() == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("as_f", [True, False])
def test_total_variation_by_its_iterative_prox(method, as_f):
    stated_with_gradient, x0, reference = stated("tv_denoising")
    parts = [fn.TotalVariation(0.1), stated_with_gradient.f][:: 1 if as_f else -1]
    problem = Problem(parts[0], [Term(parts[1])])
    objective = problem.objective(method()(problem, x0).x).item()
    assert objective == pytest.approx(reference.solve("CLARABEL"), rel=1e-4)


def test_least_squares_by_conjugate_gradients(method):
    b, blur = randn(2, 1, 8, 8), op.Blur(kernels.gaussian(3, 0.6))
    inexact = Problem(fn.LeastSquares(blur, b), [Term(fn.L1(0.3))])
    exact = Problem(fn.L1(0.3), [Term(fn.SquaredL2(), blur, offset=b)])
    assert inexact.f.iterative
    torch.testing.assert_close(method()(inexact, b).x, method()(exact, b).x, atol=2e-3, rtol=0)
