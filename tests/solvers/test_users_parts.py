"""Users' weights, operators and states mean one thing, in every form."""

import functools
import io
import warnings

import pytest
import torch
from torch import nn

from tests.catalogue import randn
from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op


def denoising(b, g):
    return Problem(fn.LeastSquares(None, b), [Term(g, op.Gradient())])


def solved(problem, x0, fused=None):
    return DR1(sigma=0.5, tol=0, max_iter=9, fused=fused)(problem, x0).x


@pytest.mark.parametrize(
    "make",
    [fn.L1, fn.SquaredL2, lambda maps: fn.Box(-maps, 9), lambda m: fn.Translated(fn.L1(), m)],
)
def test_a_shape_that_can_be_read_in_two_ways_is_named(make):
    b = randn(3, 1, 5, 6)
    with pytest.raises(ValueError, match=r"\(2, 1, 5, 6\).*\[:, None\] for samples or \w+\[None\]"):
        solved(denoising(b[:2], make(b[:2].abs())), b[:2])
    with pytest.raises(ValueError, match=r"for each sample, write \w+\[:, None\]"):
        solved(denoising(b, make(b.abs())), b)
    with warnings.catch_warnings(action="error"):
        for maps in (b[:2, None], b[None, :2], b[0, 0]):
            solved(denoising(b[:2], make(maps.abs())), b[:2])


@pytest.mark.filterwarnings("error")
def test_a_batch_that_shrinks_to_the_size_of_a_shared_weight_is_no_doubt():
    b = randn(3, 1, 5, 6) * torch.tensor([0, 1, 1]).view(3, 1, 1, 1)
    found = DR1()(denoising(b, fn.L1(torch.tensor([0.1, 0.3]).view(2, 1, 1, 1))), b)
    assert found.iterations[0] < found.iterations[1:].min()


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize(
    "make",
    [
        *(fn.L1, fn.L21, fn.SquaredL2, fn.Huber, fn.L2Norm, fn.Hinge),
        *(lambda w: fn.ElasticNet(w, w), lambda w: fn.Scaled(fn.L1(), w)),
    ],
)
def test_a_weight_that_is_trained_to_below_zero_counts_as_zero(make, fused):
    b, weight = randn(1, 1, 5, 6), nn.Parameter(torch.tensor(0.1))
    problem = denoising(b, make(weight))
    weight.data -= 0.3
    expected = solved(denoising(b, fn.Zero()), b)
    with torch.no_grad():
        torch.testing.assert_close(solved(problem, b, fused), expected)
    net = Unrolled(DR2, 3, 1)
    torch.testing.assert_close(net(problem, b).x, net(denoising(b, fn.Zero()), b).x)


MASK = torch.arange(16 * 16).view(16, 16) % 3 > 0


class Reuses(op.LinearOperator):
    """It spoils its argument, and returns the same buffer each time."""

    def __init__(self):
        super().__init__()
        self.room = {}

    def forward(self, x):
        result = self.room.setdefault(x.shape, torch.empty_like(x)).copy_(x * MASK)
        x.fill_(torch.nan)
        return result

    def adjoint(self, y, shape):
        return self.forward(y)


def in_place(x):
    return x.mul_(MASK)


@pytest.mark.parametrize(
    "operator", [Reuses(), op.FromCallable(in_place, adjoint=in_place), op.FromCallable(in_place)]
)
@torch.no_grad()
def test_an_operator_may_work_in_place(operator):
    b, net = torch.rand(1, 1, 16, 16) * MASK, ReconstructionNet(layers=2, width=2)

    def results(A):
        fit, variation = Term(fn.SquaredL2(), A, offset=b), Term(fn.L21(0.1), op.Gradient())
        problem = Problem(None, [fit, variation])
        yield from (solved(problem, b, fused) for fused in (None, False))
        yield solved(Problem(fn.LeastSquares(A, b), [variation]), b)
        yield from (Unrolled(DR1, 3, 2)(problem, b).x, problem.objective(b), net(b, A, b.shape))

    torch.testing.assert_close([*results(operator)], [*results(op.FromCallable(MASK.mul))])


@pytest.mark.parametrize("gain", [1e-25, 1e-11, 1e10, 1e25])
def test_an_estimated_norm_holds_in_any_units(gain):
    operator, x = op.FromCallable(lambda x: gain * x.flip(-1)), torch.rand(1, 1, 8, 8)
    for norm in (operator.norm_bound_for(x), operator.quick_norm_for(x)):
        assert 1 <= float(norm) / gain < 1.06


def test_long_products_and_sums_are_regrouped_and_other_deep_nests_refused():
    x, blur = randn(1, 1, 5, 5), op.Blur(kernels.gaussian(3, 0.3))
    factors = [blur if k % 7 else op.Diagonal(1 + randn(5, 5) / 99) for k in range(400)]
    product = functools.reduce(lambda inner, outer: outer @ inner, factors)
    torch.testing.assert_close(product(x), functools.reduce(lambda x, L: L(x), factors, x))
    total = functools.reduce(op.LinearOperator.__add__, factors)
    torch.testing.assert_close(total(x), sum(L(x) for L in factors))
    problem = Problem(None, [Term(fn.SquaredL2(), product, offset=x)])
    assert problem.objective(DR2(tol=0, max_iter=2)(problem, x).x) < problem.objective(x)
    with pytest.raises(ValueError, match="nested more than"):
        functools.reduce(lambda inner, outer: outer @ inner + outer, factors)


def test_a_saved_solution_loads_with_torchs_defaults_and_goes_on():
    b, file = randn(2, 1, 5, 6), io.BytesIO()
    problem, solver = denoising(b, fn.L21(0.3)), DR1(tol=0, max_iter=55)
    first = solver(problem, b)
    torch.save(first, file)
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert loaded.notes == first.notes
    assert torch.equal(*(solver(problem, b, state=each.state).x for each in (loaded, first)))
