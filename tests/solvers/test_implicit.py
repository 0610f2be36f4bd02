import pytest
import torch

from tests.catalogue import rand, randn
from torchdr import DR1, DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

pytestmark = pytest.mark.parametrize("method", [DR1, DR2])


def denoising(b, weight):
    return Problem(fn.LeastSquares(None, b), [Term(fn.L21(weight), op.Gradient())]), b


def lasso(matrix, b, weight):
    terms = [Term(fn.SquaredL2(), op.Matrix(matrix), offset=b)]
    return Problem(fn.L1(weight), terms), b.new_zeros(2, 6)


def mixed(kernel, b, weight):
    return Problem(
        fn.LeastSquares(
            op.FromCallable(lambda x: x + x @ kernel, adjoint=lambda y: y + y @ kernel.T, norm=2), b
        ),
        [Term(fn.L1(weight))],
    ), b


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (denoising, lambda: (randn(2, 1, 5, 5), 0.2 + 0.1 * rand(2))),
        (lasso, lambda: (randn(9, 6), randn(2, 9), 1 + rand(2))),
        (mixed, lambda: (0.2 * rand(3, 3), randn(1, 3), 0.3 * rand(1))),
    ],
    ids=["tv", "lasso", "conjugate gradients"],
)
def test_the_gradient_matches_finite_differences(method, build, data):
    inputs = [each.requires_grad_() for each in data()]
    solver = method(tol=1e-8, inner_tol=lambda k: 0.5**k)
    x = solver(*build(*inputs)).x
    probe = torch.randn_like(x)
    gradients = torch.autograd.grad((x * probe).sum(), inputs)
    for index, gradient in enumerate(gradients):
        direction, ends = torch.randn_like(gradient), []
        for shift in (1e-4, -1e-4):
            moved = [
                t.detach() + (shift * direction if i == index else 0) for i, t in enumerate(inputs)
            ]
            ends.append((solver(*build(*moved)).x * probe).sum().item())
        expected = (ends[0] - ends[1]) / 2e-4
        assert (gradient * direction).sum().item() == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_what_is_saved_for_backward_does_not_grow_with_the_iterations(method):
    def saved(iterations):
        sizes, b = [], randn(1, 1, 6, 6).requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            method(tol=0, max_iter=iterations)(*denoising(b, 0.3)).x.sum().backward()
        return sum(sizes)

    assert 0 < saved(10) == saved(500)


def test_the_gradient_of_a_constant_image_is_finite(method):
    b = torch.ones(1, 1, 6, 6, dtype=torch.float64, requires_grad=True)
    problem, _ = denoising(b, 0.3)
    (method()(problem, b).x.sum() + problem.objective(b).sum()).backward()
    torch.testing.assert_close(b.grad, torch.ones_like(b), atol=1e-3, rtol=0)


def test_a_short_warm_solve_has_the_gradient_of_a_long_one(method):
    problem, b = denoising(randn(1, 1, 8, 8).requires_grad_(), 0.3)
    long = method(tol=1e-8)(problem, b)
    short = method(tol=1e-7, max_iter=10)(problem, b, state=long.state)
    found, expected = (torch.autograd.grad(each.x[0, 0, 3, 3], b)[0] for each in (short, long))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
