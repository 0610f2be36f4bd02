"""Denoisers, smooth terms, predicted steps and constants for each layer, and their gradients."""

import random
import threading

import numpy as np
import pytest
import torch
from scipy import optimize
from torch.nn.functional import softplus

from torchdr import DR1, DR2, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op

BLUR = op.Blur(kernels.gaussian(3, 0.8))
both_methods = pytest.mark.parametrize("method", [DR1, DR2])


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def shrinking(amount):
    """Firmly non-expansive."""
    return lambda x: x - amount * x.tanh()


@both_methods
@pytest.mark.parametrize("weight", [0.1, 10.0])
@pytest.mark.parametrize("place", ["f", "g"])
def test_a_plug_in_is_a_resolvent_at_step_one(method, weight, place):
    b, denoiser = rand(2, 1, 6, 6), shrinking(0.5)
    data, prior = Term(fn.SquaredL2(weight), BLUR, offset=b), fn.PlugIn(denoiser)
    problem = Problem(prior, [data]) if place == "f" else Problem(None, [data, Term(prior)])
    x = method(tol=1e-8)(problem, b).x
    slope = weight * BLUR.adjoint(BLUR(x) - b, x.shape)
    torch.testing.assert_close(denoiser(x - slope), x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("seed", range(16))
def test_gradients_against_finite_differences(seed):
    draw, b, direction = random.Random(seed), rand(2, 1, 4, 4), rand(4) - 0.5
    method, is_unrolled, shifts = draw.choice([DR1, DR2]), seed % 2, torch.randn(2, 3, 4).double()
    steps = draw.choice([{}, {"tau": 0.5}, {"sigma": 0.09}, {"tau": 0.3, "sigma": [0.3, 0.05]}])
    kind, uses_shifts = draw.choice(["plug-in", "with step", "coupled"]), draw.random() < 0.7

    def loss(p):
        f = {
            "plug-in": fn.PlugIn(shrinking(p[0])),
            "with step": fn.PlugIn(lambda x, step: x / (1 + step * p[0]), pass_step=True),
            "coupled": fn.Smooth(
                lambda x: p[0] * (x.flatten(1).logsumexp(1) + x.square().sum((1, 2, 3)))
            ),
        }[kind]
        rough = fn.Smooth(lambda d: p[1] * (d.square() + 0.1).sqrt(), elementwise=True)
        terms = [Term(fn.SquaredL2(), BLUR, offset=p[2] * b), Term(rough, op.Gradient())]
        if not is_unrolled:
            return (method(**steps, tol=1e-8)(Problem(f, terms), b).x * b).sum()
        net = Unrolled(method, 3, 2, method.bound_without_infconv, **steps)
        return (
            net(Problem(f, terms), b, shifts=p[3] * shifts if uses_shifts else None).x * b
        ).sum()

    p = torch.tensor([0.6, 0.02, 1.0, 0.7], dtype=torch.float64, requires_grad=True)
    found = torch.autograd.grad(loss(p), p)[0] @ direction
    with torch.no_grad():
        expected = (loss(p + 1e-3 * direction) - loss(p - 1e-3 * direction)) / 2e-3
    assert found.item() == pytest.approx(expected.item(), rel=2e-3, abs=1e-4)


LOSSES = {
    "logistic": (lambda x: softplus(3 * x), True),
    "exponential": (torch.exp, True),
    "quartic": (lambda x: x**4, True),
    "linear": (lambda x: 2 * x, True),
    "log-sum-exp": (lambda x: (4 * x).logsumexp(1), False),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("step", [0.01, 30.0])
def test_the_prox_of_a_smooth_function_is_scipys(name, step):
    f, x = fn.Smooth(*LOSSES[name]), torch.tensor([[-40.0, -0.3, 0.2, 60.0]], dtype=torch.float64)

    def objective(p):
        p = torch.tensor(p, requires_grad=True)
        value = step * f(p[None])[0] + (p - x).square().sum() / 2
        return value.item(), torch.autograd.grad(value, p)[0].numpy()

    best = optimize.minimize(objective, np.zeros(4), jac=True, options={"gtol": 1e-9}).x
    np.testing.assert_allclose(f.prox(x, step)[0], best, atol=1e-4)
    with torch.inference_mode():
        np.testing.assert_allclose(f.prox(x.float(), step)[0], best, atol=0.02)


def test_a_smooth_function_names_a_wrong_shape_and_refuses_a_second_derivative():
    x = rand(2, 3).requires_grad_()
    with pytest.raises(ValueError, match="elementwise=False it must give"):
        fn.Smooth(softplus).prox(x, 1.0)
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(fn.Smooth(softplus, True).prox(x, 1.0).sum(), x, create_graph=True)


def deblurring(b, weight=0.1, f=None, blur=BLUR):
    terms = [Term(fn.SquaredL2(), blur, offset=b), Term(fn.L21(weight), op.Gradient())]
    return Problem(f, terms)


@both_methods
@pytest.mark.parametrize("f", [None, fn.PlugIn(torch.nn.Identity())])
def test_shifts_give_each_sample_the_steps_that_it_would_have_alone(method, f):
    b, shifts = rand(3, 1, 8, 8), torch.randn(3, 4, 4, dtype=torch.float64, requires_grad=True)
    net, alone = (Unrolled(method, 4, 2, fused=each).double() for each in (None, False))
    x = net(deblurring(b, f=f), b, shifts=shifts).x
    (gradient,) = torch.autograd.grad(x.square().sum(), shifts)
    for k, own in enumerate(shifts.detach()):
        parts = {"raw_sigma": own[:, :2], "raw_product": own[:, 2], "raw_relaxation": own[:, 3]}
        alone.load_state_dict(parts, strict=False)
        alone.zero_grad()
        (expected := alone(deblurring(b[k, None], f=f), b[k, None]).x).square().sum().backward()
        torch.testing.assert_close(x[k], expected[0])
        torch.testing.assert_close(
            gradient[k], torch.column_stack([a.grad for a in alone.parameters()])
        )


@both_methods
def test_no_shift_breaks_the_bound(method):
    b, net = torch.rand(3, 1, 8, 8), Unrolled(method, 4, 2)
    tau, sigma, relaxation = net.steps(deblurring(b), b, shifts=1e6 * torch.randn(3, 4, 4))
    assert (tau.shape, sigma.shape, relaxation.shape) == ((3, 4), (3, 4, 2), (3, 4))
    assert (tau * (sigma * deblurring(b).norm_bounds(b) ** 2).sum(-1) < net.bound).all()
    assert ((relaxation > 0) & (relaxation < 2)).all()
    with pytest.raises(ValueError, match="shifts must be"):
        net(deblurring(b), b, shifts=torch.zeros(4, 3, 4))


@both_methods
@pytest.mark.parametrize("varies", ["weight", "map", "data", "bound"])
def test_layers_with_constants_of_their_own_are_one_node_and_equal_the_tensor_form(method, varies):
    b, own = rand(2, 1, 7, 9).requires_grad_(), (0.3 * rand(5, 2, 1, 7, 9)).requires_grad_()

    def problem(k):
        weight = {"weight": own[k, :, 0, 0, 0], "map": own[k, :, None]}.get(varies, 0.1)
        f = fn.Box(own[k] if varies == "bound" else 0.0, 1.0)
        return deblurring(b + own[k] if varies == "data" else b, weight, f)

    def derivatives(fused):
        net = Unrolled(method, 5, 2, fused=fused).double()
        layers = net([problem(k) for k in range(5)], b, keep_layers=True).layers
        assert (len({each.grad_fn for each in layers}) == 1) == (fused is None)
        loss, inputs = sum(each.square().sum() for each in layers), (b, own, net.raw_sigma)
        first = torch.autograd.grad(loss, inputs, retain_graph=True)
        again = torch.autograd.grad(loss, own, create_graph=True)[0]
        return layers, first, torch.autograd.grad(again.square().sum(), b)

    torch.testing.assert_close(derivatives(None), derivatives(False))


def test_layers_with_other_numbers_of_filters_are_named():
    terms = [Term(fn.L1(), op.Convolution(torch.randn(n, 1, 3, 3))) for n in (2, 3)]
    with pytest.raises(ValueError, match=r"term 0 gives shape .* in layer 1"):
        Unrolled(DR2, 2, 1)([Problem(None, [each]) for each in terms], torch.rand(1, 1, 8, 8))


def test_untrained_dr1_keeps_a_solution_and_stored_weights_keep_their_start():
    b, net = rand(1, 1, 6, 6), Unrolled(DR1, 3, 1)
    problem = Problem(None, [Term(fn.SquaredL2(), BLUR, offset=BLUR(b))])
    torch.testing.assert_close(net(problem, b).x, b)
    (loaded := Unrolled(DR1, 3, 1, sigma=1.0)).load_state_dict(net.state_dict())
    torch.testing.assert_close(loaded(problem, b).x, b)
    net.load_state_dict({k: v for k, v in net.state_dict().items() if k != "start_is_steady"})
    assert not torch.allclose(net(problem, b).x, b, atol=0.01)


def test_zero_filters_and_zero_weights_give_finite_derivatives():
    b, filters = torch.rand(1, 1, 6, 6), torch.zeros(2, 1, 3, 3, requires_grad=True)
    weights = torch.zeros(1, 1, 1, 6, 6, requires_grad=True)
    terms = [Term(fn.L1(0.1), op.Convolution(filters)), Term(fn.L21(weights), op.Gradient())]
    x = Unrolled(DR2, 3, 2)(Problem(fn.LeastSquares(None, b), terms), b).x
    first = torch.autograd.grad(x.square().sum(), (filters, weights), create_graph=True)
    second = torch.autograd.grad(first[1].square().sum(), weights)
    assert all(each.isfinite().all() for each in (x, *first, *second))


def test_two_threads_differentiate_one_graph():
    b = rand(2, 1, 64, 64).requires_grad_()
    x, seeds, found = Unrolled(DR2, 9, 2)(deblurring(b), b).x, rand(2, *b.shape), [[], []]

    def differentiate(k, times):
        found[k] += [torch.autograd.grad(x, b, seeds[k], True)[0] for _ in range(times)]

    differentiate(0, 1)
    differentiate(1, 1)
    threads = [threading.Thread(target=differentiate, args=(k, 10)) for k in (0, 1)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert all(len(own) == 11 and all(torch.equal(a, own[0]) for a in own) for own in found)


def test_a_mask_that_is_refilled_before_the_backward_pass_is_noticed():
    b, mask = rand(1, 1, 6, 6).requires_grad_(), rand(6, 6)
    x = DR2(tol=1e-3, rescale=False)(deblurring(b, blur=op.Diagonal(mask)), b).x
    mask.mul_(0.5)
    with pytest.raises(RuntimeError, match="inplace"):
        torch.autograd.grad(x.sum(), b, create_graph=True)


def test_saved_tensors_may_come_back_with_other_strides():
    b, blur = rand(2, 3, 7, 7).requires_grad_(), op.Blur((rand(3, 3) / 4).requires_grad_())

    def gradient(pack):
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda t: t):
            x = Unrolled(DR2, 4, 2)(deblurring(b, f=fn.Box(0, 1), blur=blur), b).x
        return torch.autograd.grad(x.square().sum(), b)

    reordered = gradient(lambda t: t.detach().mT.contiguous().mT if t.ndim > 1 else t.detach())
    torch.testing.assert_close(reordered, gradient(torch.Tensor.detach))


@pytest.mark.parametrize(
    "make",
    [
        lambda p: DR1(0.1, [p, p]),
        lambda p: op.Gradient(spacing=p),
        lambda p: op.Radon([0.0], 9, p),
        lambda p: op.Radon([0.0], 9, source=p),
    ],
)
def test_what_no_gradient_would_reach_is_refused(make):
    with pytest.raises(TypeError, match="learn"):
        make(torch.tensor(20.0, requires_grad=True))
