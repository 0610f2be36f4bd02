"""What the network is told of the scan, and operators that are unlike those it was trained on."""

import warnings

import pytest
import torch
from torch.nn.functional import interpolate

from tests.networks.test_pretrained import LINE, SIDE, gain, portrait
from torchdr import DR2, Problem, ReconstructionNet, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.networks.priors import Bounded

RADIUS = LINE.hypot(LINE[:, None])[None, None]


@pytest.fixture(scope="module")
def net():
    return ReconstructionNet.pretrained().requires_grad_(False)


def test_bounds_hold_in_every_layer_and_help(net, monkeypatch):
    x = torch.nn.functional.max_pool2d((torch.rand_like(RADIUS) < 0.005).float(), 3, 1, 1)
    scan = op.Radon(torch.arange(6) * torch.pi / 6, SIDE)
    y, layers, run = scan(x) + 0.1 * torch.randn(1, 1, 6, SIDE), [], Bounded.inexact_resolvent
    monkeypatch.setattr(Bounded, "inexact_resolvent", lambda *a: layers.append(1) or run(*a))
    free, bounded = (net(y, scan, x.shape, 0.1, bounds=each) for each in (None, (0, 1)))
    assert len(layers) == 8
    assert free.min() < 0 == bounded.min() < bounded.max() <= 1
    assert gain(bounded, free.clamp(0, 1), x) > 1


def test_an_open_bound_leaves_the_gradients_finite():
    net, y = ReconstructionNet(layers=2), torch.randn(1, 1, 8, 8, requires_grad=True)
    net(y, op.Identity(), y.shape, bounds=(0, None)).sum().backward()
    assert y.grad.isfinite().all()


def test_a_noise_level_for_each_measurement(net):
    x, noise = portrait(), torch.where(torch.rand(1, 1, SIDE, SIDE) < 0.5, 0.01, 0.3)
    y = x + noise * torch.randn_like(x)
    told, mean = (net(y, op.Identity(), x.shape, n) for n in (noise, noise.square().mean().sqrt()))
    assert gain(told, mean, x) > 4
    even, one = (net(y, op.Identity(), x.shape, n) for n in (0 * noise + 0.1, 0.1))
    torch.testing.assert_close(even, one, atol=1e-4, rtol=0)


def test_bad_bounds_and_noise_are_named(net):
    y = torch.rand(1, 1, 8, 8)
    for cause, operator, options in [
        ("must be a pair", op.Identity(), {"bounds": 0}),
        ("lower exceeds upper", op.Identity(), {"bounds": (1, 0)}),
        ("real x", op.Fourier(), {"bounds": (0, 1)}),
        ("noise has shape", op.Identity(), {"noise": torch.ones(1, 1, 4, 4)}),
        ("must be positive", op.Identity(), {"noise": 0 * y}),
    ]:
        with pytest.raises(ValueError, match=cause):
            net(operator(y), operator, y.shape, **options)


@pytest.mark.parametrize("scan", [op.Identity(), op.Radon(torch.arange(30) * torch.pi / 30, SIDE)])
def test_what_was_never_measured_is_as_dark_as_its_surroundings(net, scan):
    x, operator = (RADIUS < 0.5).float(), scan @ op.Diagonal(RADIUS < 0.75)
    assert net(operator(x), operator, x.shape)[RADIUS > 0.75].abs().max() < 0.05


@pytest.mark.parametrize(
    ("operator", "least"),
    [(op.Gradient(), 35), (op.Identity() - op.Blur(kernels.gaussian(None, 2.0)), 26)],
)
def test_operators_that_lose_the_low_frequencies(net, operator, least):
    y = operator(x := portrait())
    with pytest.warns(UserWarning, match="lowest frequencies"):
        result = net(y + 0.01 * torch.randn_like(y), operator, x.shape, 0.01)
    assert -10 * (result - x).var().log10() > least


@pytest.mark.parametrize("factor", [1e-14, 1e10])
def test_the_gain_of_the_operator_does_not_matter(net, factor):
    x, blur = portrait()[..., :32, :32], op.Blur(kernels.gaussian(5, 1.0))
    y = blur(x) + 0.01 * torch.randn_like(x)
    found, expected = net(factor * y, factor * blur, x.shape), net(y, blur, x.shape)
    torch.testing.assert_close(found, expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize("user", ["network", "term", "least squares"])
def test_a_wrong_adjoint_is_refused_each_time(net, user):
    def use(operator):
        if user == "network":
            return net(y, operator, x.shape)
        fit = Term(fn.SquaredL2(), operator, offset=y)
        parts = (None, [fit]) if user == "term" else (fn.LeastSquares(operator, y, max_iter=2), [])
        return DR2(tol=0, max_iter=1)(Problem(*parts), x)

    def shrink(x):
        return interpolate(x, scale_factor=0.5, mode="area")

    y = shrink(x := torch.rand(1, 1, 16, 16))
    wrong = op.FromCallable(shrink, adjoint=lambda y: interpolate(y, scale_factor=2))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"adjoint .* is 4 times"):
            use(wrong)
    with warnings.catch_warnings(action="error"):
        use(op.FromCallable(shrink, adjoint=lambda y: interpolate(y, scale_factor=2) / 4))
