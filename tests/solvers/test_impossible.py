"""Infeasible and unbounded problems get their status, and tight or slow ones do not."""

import warnings

import pytest
import torch
from scipy.optimize import linprog

from tests.catalogue import rand, randn
from torchdr import DR1, DR2, FBF, ConvergenceWarning, Problem, Status, Term
from torchdr import functions as fn
from torchdr import operators as op

both = pytest.mark.parametrize("method", [DR1, DR2])
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
ONES = torch.ones(3)
UNEVEN = torch.tensor([[1e3, 1, 0], [0, 1e-3, 1e-3]])
WEDGE = torch.tensor([[-1, -1, 0], [1, 1.001, 0]], dtype=torch.float64)


class Positive(fn.Indicator):
    def project(self, x):
        return x.relu()


INFEASIBLE = {
    "disjoint boxes": Problem(fn.Box(0, 1), [Term(fn.Box(2, 3))]),
    "nearly touching": Problem(fn.Box(0, 1), [Term(fn.Box(1.01, 3))]),
    "equations": Problem(None, [Term(fn.Point([1.0, 2]), op.Matrix(torch.ones(2, 3)))]),
    "two terms": Problem(fn.L1(), [Term(fn.Box(0, 1)), Term(fn.Box(0, 1), offset=5.0)]),
    "balls": Problem(fn.Ball(), [Term(fn.Ball(3.0)), Term(fn.SquaredL2(), offset=-ONES)]),
    "simplex": Problem(fn.Simplex(), [Term(fn.HalfSpace(ONES, 0.5))]),
    "bad units": Problem(fn.Box(0), [Term(fn.Box(upper=[5, -1e-3]), op.Matrix(UNEVEN))]),
    "poisson": Problem(fn.Box(-2, -1), [Term(fn.KullbackLeibler(ONES))]),
    "own set": Problem(fn.Box(upper=-1), [Term(Positive())]),
    "sum of sets": Problem(fn.Box(5, 6), [Term(fn.Box(0, 1), infconv=fn.Ball())]),
}
UNBOUNDED = {
    "weak norm": Problem(None, [Term(fn.L1(0.5))], linear=ONES),
    "half line": Problem(None, [Term(fn.Box(0))], linear=ONES),
    "no terms": Problem(None, linear=ONES),
    "weak f": Problem(fn.Huber(0.9), [Term(fn.Box(-1))], linear=ONES),
    "null space": Problem(None, [Term(fn.SquaredL2(), op.Gradient(1))], linear=ONES),
    "bad units": Problem(None, [Term(fn.L2Norm(), op.Matrix(UNEVEN), offset=1.0)], linear=ONES),
    "support function": Problem(fn.Conjugate(fn.Box(1, 2)), [Term(fn.L1(0.5))]),
}
POSSIBLE = {
    "touching boxes": Problem(fn.Box(0, 1), [Term(fn.Box(1, 3))]),
    "touching balls": Problem(fn.Ball(), [Term(fn.Ball([2.0, 0, 0]))], linear=ONES),
    "thin wedge": Problem(None, [Term(fn.Box(upper=[-1.0, 0]), op.Matrix(WEDGE))]),
    "steep penalty": Problem(fn.Box(0, 1), [Term(fn.L1(1e9), offset=2.0), Term(fn.Box(0))]),
    "level": Problem(None, [Term(fn.L1())], linear=ONES),
    "far wall": Problem(fn.Box(upper=1e9), [Term(fn.L1(0.5))], linear=ONES),
    "faint curvature": Problem(None, [Term(fn.SquaredL2(1e-9))], linear=ONES),
    "sum of sets": Problem(fn.Box(1.5, 6), [Term(fn.Box(0, 1), infconv=fn.Ball())]),
}


@both
@dtypes
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name, dtype, method):
    with pytest.warns(ConvergenceWarning, match="infeasible for 1 of 1 .* check their bounds"):
        solution = method(max_iter=1000)(INFEASIBLE[name], torch.zeros(1, 3, dtype=dtype))
    assert (solution.status, solution.converged) == (Status.INFEASIBLE, False)


@both
@dtypes
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, dtype, method):
    with pytest.warns(ConvergenceWarning, match="unbounded for 1 of 1 .* the linear term"):
        solution = method(max_iter=1000)(UNBOUNDED[name], torch.zeros(1, 3, dtype=dtype))
    assert (solution.status, solution.converged) == (Status.UNBOUNDED, False)


@dtypes
@pytest.mark.parametrize("solver", [DR1(max_iter=500), DR2(1e-3, 1e-3, max_iter=500)])
@pytest.mark.parametrize("name", POSSIBLE)
def test_a_tight_or_slow_problem_gets_neither_status(name, solver, dtype):
    with warnings.catch_warnings(action="ignore"):
        solution = solver(POSSIBLE[name], torch.zeros(1, 3, dtype=dtype))
    assert solution.status in (Status.CONVERGED, Status.MAX_ITER)


@pytest.mark.parametrize("solver", [DR1(), DR2(), FBF(), DR1(1, 1), DR2(0.5, 0.5, fused=False)])
def test_each_sample_gets_its_own_status(solver, device):
    f, g = fn.Box(0, [[1], [1], [torch.inf]]), fn.Box([[2], [0.5], [0]])
    problem = Problem(f, [Term(g)], linear=torch.ones(3, 4))
    with pytest.warns(ConvergenceWarning, match="1 of 3 samples"):
        solution = solver(problem, torch.zeros(3, 4, device=device))
    assert solution.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED, Status.UNBOUNDED]
    assert solution.iterations.max() <= 1000


@both
def test_random_linear_programmes_against_scipy(method):
    a, b, c = randn(120, 6, 4), randn(120, 6), rand(120, 4) - 0.5
    problem = Problem(None, [Term(fn.Box(upper=b), op.Matrix(a))], linear=c)
    with warnings.catch_warnings(action="ignore"):
        found = method(max_iter=3000)(problem, torch.zeros_like(c)).status
    names = {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}
    references = (
        linprog(*(t[i].numpy() for t in (-c, a, b)), bounds=(None, None)) for i in range(120)
    )
    expected = torch.tensor([names[each.status] for each in references])
    assert set(expected.tolist()) == set(names.values())
    assert ((found == expected) | (found == Status.MAX_ITER)).all()
    assert (found == expected).sum() >= 110
