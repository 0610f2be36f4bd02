"""What torch's users expect of a gradient, from solvers and from unrolled layers."""

import copy

import pytest
import torch
from torch import nn

from tests.catalogue import randn
from torchdr import DR1, DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

both = pytest.mark.parametrize("method", [DR1, DR2])


def smoothed(weight, b, fused):
    """(I + weight·∇*∇)⁻¹b, by a solver."""
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.SquaredL2(weight), op.Gradient(1))])
    return DR1(tol=1e-10, fused=fused)(problem, b.detach()).x


def exactly_smoothed(weight, b):
    eye = torch.eye(b.shape[1]).double()
    return torch.linalg.solve(eye + weight * eye.diff() @ eye.diff().T, b[0])[None]


@pytest.mark.parametrize("fused", [None, False])
def test_a_solver_has_second_derivatives_and_refuses_third_ones(fused):
    inputs = torch.tensor(0.7).double(), randn(1, 3)
    losses = (
        lambda w, b: smoothed(w, b, fused).pow(3).sum(),
        lambda *a: exactly_smoothed(*a).pow(3).sum(),
    )
    found, expected = (torch.autograd.functional.hessian(each, inputs) for each in losses)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
    torch.testing.assert_close(*(torch.func.grad(each)(*inputs) for each in losses))

    weight = inputs[0].requires_grad_()
    slope = torch.autograd.grad(losses[0](*inputs), weight, create_graph=True)[0]
    torch.testing.assert_close(
        torch.autograd.grad(slope, weight)[0], expected[0][0], atol=1e-6, rtol=0
    )
    slope = torch.autograd.grad(losses[0](*inputs), weight, create_graph=True)[0]
    curvature = torch.autograd.grad(slope, weight, create_graph=True)[0]
    with pytest.raises(NotImplementedError, match="no third"):
        curvature.backward()


def test_the_gradient_is_that_of_the_operator_that_was_solved():
    def slope(later_gain):
        gain, weight = [2.0], torch.tensor(0.3).double().requires_grad_()
        fit = Term(fn.SquaredL2(), op.FromCallable(lambda x: gain[0] * x), offset=1.0)
        x = DR1(tol=1e-9)(Problem(fn.SquaredL2(weight), [fit]), randn(1, 1)).x
        gain[0] = later_gain
        return torch.autograd.grad(x, weight)[0].item()

    assert slope(5.0) == pytest.approx(-2 / 4.3**2)


def run(method, operator, **options):
    """The gradients of three layers."""
    b, net = (
        torch.arange(12.0).double().sin().view(2, 6).requires_grad_(),
        Unrolled(method, 3, 1, **options),
    )
    x = net.double()(Problem(fn.LeastSquares(None, b), [Term(fn.Huber(), operator)]), b).x
    return torch.autograd.grad(x.var(), [b, *net.parameters()])


@both
@pytest.mark.parametrize("as_array", [lambda x: x.numpy(), lambda x: x.detach().numpy()])
def test_a_given_adjoint_is_the_backward_pass_through_numpy(method, as_array):
    M = randn(4, 6)
    foreign = op.FromCallable(
        lambda x: torch.from_numpy(as_array(x) @ M.numpy().T),
        adjoint=lambda y: torch.from_numpy(as_array(y) @ M.numpy()),
        norm=9,
    )
    torch.testing.assert_close(
        run(method, foreign), run(method, op.FromCallable(lambda x: x @ M.T, norm=9))
    )


@both
def test_checkpointing_with_an_adjoint_by_autograd(method):
    smear = op.FromCallable(lambda x: x * torch.linspace(1, 2, 6) + x.roll(1, -1))
    torch.testing.assert_close(run(method, smear, checkpoint=True), run(method, smear))


def test_checkpointing_leaves_a_priors_statistics_and_gradients_as_they_would_be():
    prior, b = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Dropout()), torch.rand(4, 6)
    results = []
    for checkpoint in (False, True):
        torch.manual_seed(1)
        own, net = copy.deepcopy(prior), Unrolled(DR2, 5, 1, checkpoint=checkpoint)
        net(Problem(fn.PlugIn(own), [Term(fn.L1(0.1), offset=b)]), b).x.var().backward()
        results.append((own.state_dict(), [each.grad for each in own.parameters()]))
    torch.testing.assert_close(*results)


@both
def test_a_network_runs_at_another_depth(method):
    b, net = randn(1, 1, 5, 5), Unrolled(method, 4, 1).double()
    nn.init.normal_(net.raw_sigma)
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(0.1), op.Gradient())])
    whole, deep = net(problem, b, keep_layers=True), net([problem] * 4, b, layers=9)
    torch.testing.assert_close(net(problem, b, layers=2).x, whole.layers[1])
    solver = net.solver(problem, b, tol=0, max_iter=5)
    torch.testing.assert_close(deep.x, solver(problem, b, state=whole.state).x)
    assert (deep.iterations.item(), len(net.steps(problem, b, layers=9).tau)) == (9, 9)
    with pytest.raises(ValueError, match="layers must be"):
        net(problem, b, layers=0)


def test_a_weight_of_exactly_zero_learns():
    b, weight = randn(1, 9), torch.zeros((), dtype=torch.float64, requires_grad=True)
    for fused in (None, False):
        problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(weight), op.Gradient(1))])
        assert (
            torch.autograd.grad(Unrolled(DR2, 4, 1, fused=fused)(problem, b).x.var(), weight)[0] < 0
        )
