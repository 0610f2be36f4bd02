"""What the network of `ReconstructionNet.pretrained` does with any weights."""

import pickle

import pytest
import torch
from skimage import data

from tests.fake_cuda import fake_cuda
from tests.networks.test_reconstruction import OPERATORS, patches, shaken
from torchdr import Problem, Term
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.networks.reconstruction import TunedNet
from torchdr.networks.unet import UNet


def small(channels=1, **options):
    return shaken(TunedNet(channels, layers=3, width=4, **options))


def noisy(name):
    operator, x = OPERATORS[name](), patches(data.camera(), 2, 13, 18)
    y = operator(x)
    return y + 0.02 * torch.randn_like(y) * (y != 0), operator, x.shape


@pytest.mark.parametrize(
    ("channels", "dtype", "factor", "offset"),
    [(1, torch.double, 300, 7), (3, torch.double, 1e-4, -2), (1, torch.cdouble, 3 - 4j, 0)],
)
def test_the_denoiser_follows_units_offsets_and_phases(channels, dtype, factor, offset):
    denoiser, noise = shaken(UNet(4)).double(), torch.tensor([0.1, 0.3])
    x = torch.rand(2, channels, 11, 18, dtype=dtype)
    assert (denoiser(x, noise) - x).abs().max() > 1e-3
    found = denoiser(factor * x + offset, abs(factor) * noise.double())
    torch.testing.assert_close((found - offset) / factor, denoiser(x, noise))


def test_two_real_channels_are_a_complex_image():
    denoiser, x = shaken(UNet(4)), torch.rand(1, 1, 9, 9, dtype=torch.cfloat)
    expected = denoiser(x, torch.tensor([0.1 * 2**0.5]))
    found = denoiser(torch.cat([x.real, x.imag], 1), torch.tensor([0.1]))
    torch.testing.assert_close(found, torch.cat([expected.real, expected.imag], 1))


@pytest.mark.parametrize("name", ["mask", "coils"])
@pytest.mark.parametrize("noise", [None, 0.02])
@pytest.mark.parametrize(("units", "gain"), [(1e-7, 1), (1e5, 1), (1, 1e3), (1, 1e-3), (0, 1)])
def test_units_do_not_matter(name, noise, units, gain):
    net, (y, operator, shape) = small(), noisy(name)
    found = net(units * gain * y, gain * operator, shape, noise and units * gain * noise)
    expected = units * net(y, operator, shape, noise)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3 * units + 1e-15)


@pytest.mark.parametrize("name", OPERATORS)
def test_without_a_noise_level_it_takes_its_estimate(name):
    net, problem = small(), noisy(name)
    torch.testing.assert_close(net(*problem), net(*problem, net.estimate_noise(*problem)))
    assert (net(*problem) - net(*problem, 1.0)).abs().max() > 1e-3


def test_samples_do_not_mix():
    net, (y, operator, shape) = small(), noisy("zoom")
    torch.testing.assert_close(net(y, operator, shape)[1:], net(y[1:], operator, (1, *shape[1:])))


@pytest.mark.parametrize("shape", [(2, 3, 9, 7), (1, 5, 8, 8), (2, 2, 3, 8, 9), (1, 1, 1, 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.cfloat])
def test_any_channels_and_volumes_come_back_in_their_places(shape, dtype):
    x = torch.randn(shape, dtype=dtype)
    found = TunedNet(shape[1], 3, 4)(x, op.Identity(), shape, 0)
    torch.testing.assert_close(found, x, rtol=0, atol=0.01)


def test_a_signal_is_refused():
    with pytest.raises(ValueError, match="signal"):
        small()(torch.rand(1, 1, 30), op.Identity(), (1, 1, 30))


def test_every_parameter_learns_and_checkpoints_change_no_gradient():
    net, problems = small(), [noisy("mask"), noisy("coils")]
    gradients = []
    for net.unrolled.checkpoint in (False, True):
        colours = torch.linspace(0, 30, 192).sin().view(1, 3, 8, 8)
        loss = sum(net(*each).abs().square().sum() for each in problems)
        loss += net.reconstruct(colours, op.Identity(), colours.shape, None).square().sum()
        gradients.append(torch.autograd.grad(loss, list(net.parameters())))
    assert all(each.isfinite().all() and each.any() for each in gradients[0])
    torch.testing.assert_close(*gradients)


def test_gradcheck():
    net, maps = small().double(), torch.randn(2, 4, 4) + 2j
    y = torch.randn(1, 2, 4, 4, dtype=torch.cdouble, requires_grad=True)
    operator, shape = op.Fourier() @ op.Diagonal(maps), (1, 1, 4, 4)
    assert torch.autograd.gradcheck(lambda y: net(y, operator, shape, 0.1), [y], fast_mode=True)


def test_the_steps_stay_inside_the_bound():
    net = small()
    torch.nn.init.constant_(net.unrolled.raw_product, 100)
    tau, sigma, _ = net.unrolled.steps(Problem(None, [Term(fn.Zero())]), torch.zeros(1, 1))
    assert (tau * sigma[:, 0] < 1).all()


def test_it_is_pickled_as_any_module():
    net, problem = small(), noisy("mask")
    assert torch.equal(pickle.loads(pickle.dumps(net))(*problem), net(*problem))


def test_it_runs_on_fake_cuda():
    operator, net = OPERATORS["coils"](), small()
    with fake_cuda(), torch.no_grad():
        tensors = dict([*net.named_parameters(), *net.named_buffers()])
        on_cuda = {name: torch.empty(t.shape, device="cuda") for name, t in tensors.items()}
        y = torch.empty(2, 3, 13, 18, dtype=torch.cfloat, device="cuda")
        assert torch.func.functional_call(net, on_cuda, (y, operator, (2, 1, 13, 18))).is_cuda
