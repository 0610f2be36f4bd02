"""Problems with a tuple of unknowns, against CVXPY and finite differences."""

import math

import numpy as np
import pytest
import torch

from examples.robust_pca import robust_pca
from examples.tgv import tgv
from tests.catalogue import complex_randn, rand, randn
from tests.optional import cp
from torchdr import DR1, DR2, FBF, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

every_method = pytest.mark.parametrize("method", [DR1, DR2, FBF])
both = pytest.mark.parametrize("method", [DR1, DR2])


def assert_minimal(problem, solution, objective):
    assert solution.converged.all()
    minimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert problem.objective(solution.x).item() == pytest.approx(minimum, rel=1e-4)


def tgv_in_cvxpy(b):
    step = np.eye(len(b), k=1) - np.diag([1] * (len(b) - 1) + [0])
    u, down, across = (cp.Variable(b.shape) for _ in range(3))

    def norms(*parts):
        return cp.sum(cp.norm(cp.vstack([each.flatten("C") for each in parts]), axis=0))

    mixed = (down @ step.T + step @ across) / math.sqrt(2)
    first = norms(step @ u - down, u @ step.T - across)
    return (
        cp.sum_squares(u - b) / 2 + 0.1 * first + 0.2 * norms(step @ down, across @ step.T, mixed)
    )


@both
def test_tgv(method):
    b = rand(1, 1, 5, 5) / 3 + torch.linspace(0, 1, 5)
    problem, x0 = tgv(b)
    solution = method()(problem, x0)
    assert [each.shape for each in solution.x] == [each.shape for each in x0]
    assert_minimal(problem, solution, tgv_in_cvxpy(b[0, 0].numpy()))


@every_method
def test_robust_pca(method):
    m = randn(1, 6, 1) @ randn(1, 1, 5) + 3 * (rand(1, 6, 5) < 0.1)
    problem, x0 = robust_pca(m, 0.4)
    low, sparse, solution = cp.Variable((6, 5)), cp.Variable((6, 5)), method()(problem, x0)
    fit = cp.sum_squares(low + sparse - m[0].numpy()) / 2
    assert_minimal(problem, solution, cp.normNuc(low) + 0.4 * cp.sum(cp.abs(sparse)) + fit)
    for v in (solution.v, [each.clone() for each in solution.v]):
        torch.testing.assert_close(
            problem.dual_objective(v), problem.objective(solution.x), rtol=1e-3, atol=0
        )


@pytest.mark.parametrize(
    ("in_weight", "scale", "dtype", "method"),
    [(False, 1e3, torch.float32, DR1), (True, 1e-3, torch.float64, DR2)],
)
def test_the_units_of_an_unknown_do_not_matter(in_weight, scale, dtype, method):
    b = (rand(1, 1, 5, 5) / 3 + torch.linspace(0, 1, 5)).to(dtype)
    second = Term(fn.L21(0.2 * scale), [None, op.SymmetricGradient()])
    second = second if in_weight else Term(fn.L21(0.2), [None, scale * op.SymmetricGradient()])
    first = Term(fn.L21(0.1), [op.Gradient(), -scale * op.Identity()])
    problem, (plain, x0) = Problem([fn.LeastSquares(None, b), None], [first, second]), tgv(b)
    solution = method()(problem, x0)
    assert solution.rescaled
    assert solution.iterations <= 3 * method()(plain, x0).iterations
    assert_minimal(problem, solution, tgv_in_cvxpy(b[0, 0].numpy()))
    assert not method(rescale=False, tol=0, max_iter=1)(problem, x0).rescaled


@both
def test_unknowns_that_share_no_term(method):
    b = rand(2, 1, 1, 8, 8)
    f = [fn.LeastSquares(None, b[0]), fn.LeastSquares(None, 1e3 * b[1], 1e-6)]
    terms = [Term(fn.L21(0.1), [op.Gradient(), None]), Term(fn.L21(1e-4), [None, op.Gradient()])]
    found = method(max_iter=3000)(Problem(f, terms), (b[0], 1e3 * b[1])).x
    alone = Problem(fn.LeastSquares(None, b[:, 0]), [Term(fn.L21(0.1), op.Gradient())])
    found = torch.cat([found[0], found[1] / 1e3])
    torch.testing.assert_close(found, method()(alone, b[:, 0]).x, atol=1e-3, rtol=0)


def mixed(b, weight, is_iterative=True):
    """An image and a vector, with an iterative prox, a linear term and an infimal convolution."""
    matrix = torch.linspace(-1, 2, 36).double().view(12, 3).sin()
    f = [
        fn.LeastSquares(op.Gradient() if is_iterative else None, 0.1, max_iter=3),
        fn.ElasticNet(weight, 0.5),
    ]
    rows = [op.Matrix(torch.eye(12)), op.Matrix(matrix)]
    terms = [Term(fn.SquaredL2(), rows, offset=b, infconv=fn.L1(5.0))]
    problem = Problem(f, terms, linear=[None, torch.tensor([1.0, 0, -1])])
    return problem, (b.new_zeros(len(b), 3, 4), b.new_zeros(len(b), 3))


@both
def test_implicit_gradients(method):
    solver = method(tol=1e-9)
    inputs = randn(1, 12).requires_grad_(), (0.1 * rand(1)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *a: solver(*mixed(*a, False)).x, inputs, atol=1e-4, fast_mode=True
    )


@both
def test_states_callbacks_and_batches(method):
    b, seen = randn(2, 12), []
    whole = method(tol=0, max_iter=70)(*mixed(b, 0.1), callback=seen.append)
    torch.testing.assert_close(seen[-1].x, whole.x)
    state = method(tol=0, max_iter=27)(*mixed(b, 0.1)).state
    torch.testing.assert_close(method(tol=0, max_iter=43)(*mixed(b, 0.1), state=state).x, whole.x)
    alone = method(tol=0, max_iter=70)(*mixed(b[1:], 0.1)).x
    torch.testing.assert_close(alone, tuple(each[1:] for each in whole.x))


@both
def test_unrolled_layers_keep_the_step_condition(method):
    b = rand(1, 1, 4, 4).requires_grad_()
    net, (problem, x0) = Unrolled(method, 3, 2).double(), tgv(b)
    for parameter in net.parameters():
        parameter.data.normal_(0, 5)
    tau, sigma, _ = net.steps(problem, x0)
    for i, term in enumerate(problem.terms):
        blocks = torch.autograd.functional.jacobian(lambda *x, term=term: term.argument(x), x0)
        matrix = torch.cat(
            [each.reshape(-1, x.numel()) for each, x in zip(blocks, x0, strict=True)], 1
        )
        sigma = sigma * (torch.linalg.matrix_norm(matrix, 2) ** 2) ** (torch.arange(2) == i)
    assert (tau * sigma.sum(1) < method.bound).all()
    assert len(net(problem, x0, keep_layers=True).layers[0]) == 2
    assert torch.autograd.gradcheck(lambda b: net(*tgv(b)).x, b, fast_mode=True)


def test_a_real_and_a_complex_unknown():
    y = complex_randn(1, 5)
    problem = Problem(
        [fn.Box(0), fn.L1(0.5)], [Term(fn.SquaredL2(), [op.Identity()] * 2, offset=y)]
    )
    solution = DR1()(problem, (randn(1, 5), 0 * y))
    u, z = cp.Variable(5, nonneg=True), cp.Variable(5, complex=True)
    assert [each.is_complex() for each in solution.x] == [False, True]
    assert_minimal(problem, solution, cp.norm1(z) / 2 + cp.sum_squares(u + z - y[0].numpy()) / 2)


SAME, PAIR = op.Identity(), (torch.ones(1, 4, 4), torch.ones(1, 3))


@pytest.mark.parametrize(
    ("f", "operator", "x0", "message"),
    [
        (None, [SAME] * 3, PAIR, r"terms\[1\]: it has 3 operators for 2 unknowns"),
        (None, SAME, PAIR, r"terms\[1\]: it has 1 operators for 2 unknowns"),
        (None, [SAME, SAME], PAIR, r"terms\[1\]: .*unknown 1 gives shape \(1, 3\)"),
        (None, [None, op.Gradient()], PAIR, r"terms\[1\]: the operator of unknown 1 does not fit"),
        ([None] * 3, [SAME, None], PAIR, "f has 3 entries for 2 unknowns"),
        (fn.L1(), [SAME, None], PAIR, "f has 1 entries for 2 unknowns"),
        ([None, fn.Point(torch.ones(7))], [SAME, None], PAIR, r"f\[1\], for unknown 1"),
        (None, [SAME, None], PAIR[0], "must be a tuple"),
        (None, [SAME, None], (PAIR[0], torch.ones(2, 3)), "share their batch size"),
    ],
)
def test_errors_name_the_term_and_the_unknown(f, operator, x0, message):
    problem = Problem(f, [Term(fn.L1(), [SAME, None]), Term(fn.L1(), operator)])
    for solver in (DR1(), Unrolled(DR2, 1, 2)):
        with pytest.raises(ValueError, match=message):
            solver(problem, x0)
