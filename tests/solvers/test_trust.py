"""The solver's guesses do no harm, are told, and depend on nothing that was solved before."""

import copy
import random
import warnings

import pytest
import torch

from tests.catalogue import complex_randn, rand, randn
from tests.conftest import NEEDS_ENGINE
from tests.pictures import sharp_cat
from tests.problem.test_scaling import ZERO, lasso
from torchdr import DR1, DR2, ConvergenceWarning, Problem, Term, Unrolled, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op

both = pytest.mark.parametrize("method", [DR1, DR2])

WELL_SCALED = [
    lambda x: x.diff(dim=1),
    lambda x: x.diff(dim=-1, n=2),
    lambda x: x.sum(1, keepdim=True),
    lambda x: x[:, :1] - x[:, 1:],
    lambda x: x + x.roll(1, -1),
    lambda x: x[..., ::2, ::2] + x[..., 1::2, 1::2],
    lambda x: torch.nn.functional.avg_pool2d(x, 3, 1, 1),
    lambda x: torch.fft.fft2(x, norm="ortho").real,
]


@pytest.mark.parametrize("seed", range(24))
def test_rescaling_never_lengthens_a_well_scaled_solve(seed):
    pick = random.Random(seed).choice
    dtype, method = (torch.float32, torch.float64)[seed % 2], pick([DR1, DR2])
    b = torch.rand(1, pick([2, 8]), *[pick([8, 48])] * 2, dtype=dtype)
    g = pick([fn.L1(0.1), fn.Huber(0.2, 0.1), fn.SquaredL2(2.0)])
    terms = [Term(g, op.FromCallable(WELL_SCALED[seed // 3]))]
    problem = Problem(
        fn.LeastSquares(None, b), terms + pick([[], [Term(fn.L21(0.03), op.Gradient())]])
    )
    default, plain = (method(tol=1e-4, rescale=each)(problem, b) for each in (True, False))
    assert not default.rescaled
    assert default.iterations <= 1.5 * plain.iterations


@pytest.mark.parametrize("size", [2**16, 2**19])
def test_the_noise_of_many_rows_is_no_evidence_but_one_odd_row_is(size):
    x, weights = torch.rand(1, size), torch.ones(size - 1)
    operator = op.FromCallable(lambda x: weights * x.diff(), norm=2)
    problem, solver = Problem(fn.L1(), [Term(fn.L1(), operator)]), DR2(tol=0, max_iter=1)
    assert not solver(problem, x).rescaled
    weights[5] = 1e-3
    assert solver(problem, x).rescaled


def test_rescaling_is_told_and_can_be_turned_off():
    told = DR1()(lasso(1e3), ZERO)
    assert told.rescaled
    assert "rescale=False" in told.notes[0]
    plain = DR1(tol=0, max_iter=9, rescale=False)(lasso(1e3), ZERO)
    assert not plain.rescaled
    assert "rescale" not in "".join(plain.notes)


@both
@pytest.mark.parametrize("tiny", [1e-5, 1e-8])
def test_a_row_that_holds_only_noise_does_not_end_the_solve(tiny, method):
    matrix, b = randn(60, 20), randn(1, 60)
    matrix[:2] *= tiny
    problem = Problem(fn.L1(0.5), [Term(fn.SquaredL2(), op.Matrix(matrix), offset=b)])
    found = method()(problem, torch.zeros(1, 20)).x.double()
    exact = method(sigma=0.5, tol=0, max_iter=3000)(problem, torch.zeros(1, 20).double()).x
    torch.testing.assert_close(
        problem.objective(found), problem.objective(exact), rtol=1e-4, atol=0
    )


@both
@pytest.mark.parametrize("pedestal", [0, 3])
def test_float32_converges_where_float64_does(pedestal, method):
    b = sharp_cat(64)[:1, None] + 0.1 * torch.randn(64, 64) + pedestal
    problem = Problem(None, [Term(fn.SquaredL2(), offset=b), Term(fn.L21(0.2), op.Gradient())])
    single, double = method(max_iter=5000)(problem, b), method(tol=1e-6)(problem, b.double())
    assert single.converged
    assert single.residual <= 1e-5
    values = [problem.objective(each.x.double()) for each in (single, double)]
    torch.testing.assert_close(*values, rtol=1e-4, atol=0)


def test_a_tolerance_below_rounding_is_not_claimed():
    b = torch.rand(1, 1, 16, 16)
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(0.2), op.Gradient())])
    with pytest.warns(ConvergenceWarning, match="use float64"):
        assert not DR1(tol=1e-9, max_iter=2000)(problem, b).converged


def test_the_dual_objective_does_not_depend_on_earlier_solves():
    problem = Problem(fn.SquaredL2(), [Term(fn.L1(0.1), op.Subsample(2), offset=1.0)])
    untouched, (x, v) = copy.deepcopy(problem), DR1()(problem, randn(1, 5, 5))[:2]
    DR1()(problem, complex_randn(1, 12, 12))
    for each in (problem, untouched):
        torch.testing.assert_close(each.dual_objective(v), each.objective(x), atol=1e-4, rtol=0)
        with pytest.raises(ValueError, match=r"pass shape=x\.shape"):
            each.dual_objective([v[0].clone()])


def test_the_shape_of_x_follows_from_operators_and_data():
    b, matrix = rand(1, 1, 3, 3), op.Matrix(randn(4, 9))
    for terms in ([matrix, op.Gradient()], [op.Subsample(2)]):
        problem = Problem(fn.LeastSquares(None, b), [Term(fn.L1(), each) for each in terms])
        v = [0.1 * torch.rand_like(each(b)) for each in terms]
        assert problem.dual_objective(v) == problem.dual_objective(v, b.shape)


@NEEDS_ENGINE
def test_notes_say_why_a_part_ran_as_tensor_ops():
    b = rand(1, 1, 4, 4)
    terms = [
        Term(fn.L1(), op.Gradient()),
        Term(fn.L2Norm(), op.Matrix(randn(3, 16))),
        Term(fn.L1(), op.FromCallable(torch.fliplr)),
        Term(fn.L1(), infconv=fn.Ball()),
    ]
    assert DR1(tol=0, max_iter=1)(Problem(None, terms), b).notes == (
        "Tensor ops ran the operator of terms[1], since there is no kernel for this Matrix.",
        "Tensor ops ran the prox of terms[1], since there is no kernel for this L2Norm.",
        "Tensor ops ran the operator of terms[2], since FromCallable runs your own code: "
        "a class, a function or a hook.",
        "Tensor ops ran terms[3], since it has an infconv.",
    )
    assert DR1(tol=0, max_iter=1)(Problem(None, terms[:1]), b).notes == ()
    notes = DR1(tol=0, max_iter=1)(Problem(None, terms[:1]), b + 0j).notes
    assert {each.split(", since ")[1] for each in notes} == {"it works on complex numbers."}


@pytest.mark.parametrize(
    "call",
    [
        lambda b: DR1(max_iter=1)(Problem(None, [Term(fn.L1(), op.Fourier(), offset=1.0)]), b),
        lambda b: DR2(max_iter=1)(lasso(1e4), ZERO),
        lambda b: Unrolled(DR2, 1, 1, tau=9.0, sigma=9.0)(Problem(None, [Term(fn.L1())]), b),
        lambda b: deblur(b, kernels.disk(1), noise=9),
    ],
)
def test_a_warning_names_the_callers_line(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(rand(1, 1, 8, 8))
    assert [each.filename for each in caught] == [__file__]


@both
def test_float32_converges_where_the_duals_vanish(method):
    matrix, b = torch.randn(8, 20), torch.randn(1, 8)
    problem = Problem(None, [Term(fn.SquaredL2(), op.Matrix(matrix), offset=b)])
    solution = method(max_iter=500)(problem, torch.zeros(1, 20))
    assert solution.converged.all()
    torch.testing.assert_close(solution.x @ matrix.T, b, atol=1e-3, rtol=0)


def test_a_point_just_outside_a_domain_has_the_value_of_the_nearest_point_inside():
    problem = Problem(None, [Term(fn.KullbackLeibler([4.0, 0.0, 0.0]))])
    x = torch.tensor([[4.0, 3.0, -0.001]])
    assert problem.objective(x, slack=0).isinf()
    assert problem.objective(x, slack=1e-3).item() == pytest.approx(3)
