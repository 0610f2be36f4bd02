import copy
import io

import pytest
import torch
from skimage import data
from torch import nn

from tests.fake_cuda import fake_cuda
from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

OPERATORS = {
    "mask": lambda: op.Diagonal(torch.rand(2, 1, 13, 18) < 0.6),
    "zoom": lambda: op.Subsample(2) @ op.Blur(kernels.gaussian(3, 1.0)),
    "matrix": lambda: op.Matrix(torch.randn(150, 13 * 18)),
    "coils": lambda: op.Fourier() @ op.Diagonal(torch.randn(3, 13, 18, dtype=torch.cfloat)),
    "real only": lambda: op.FromCallable(torch.fft.rfft2),
}


def patches(picture, count, rows=16, columns=16):
    picture = torch.tensor(picture[::2, ::2]) / 255
    corners = zip(*(torch.randint(side - 24, (count,)) for side in picture.shape), strict=True)
    return torch.stack([picture[r : r + rows, c : c + columns] for r, c in corners])[:, None]


def shaken(net):
    with torch.no_grad():
        for each in net.parameters():
            each += 0.01 * torch.randn_like(each)
    return net


@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("name", OPERATORS)
def test_it_is_sound_before_training_and_every_parameter_learns(name, method):
    operator, x = OPERATORS[name](), patches(data.camera(), 2, 13, 18)
    net = ReconstructionNet(layers=3, method=method)
    result = net(operator(x), operator, x.shape)
    assert result.is_complex() == (name == "coils")
    assert (result - x).norm() < 0.12 * x.norm()
    (shaken(net)(operator(x), operator, x.shape) - x).abs().square().mean().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in net.parameters())


def test_a_short_training_beats_total_variation_on_another_picture():
    mask = op.Diagonal(torch.rand(16, 16) < 0.4)
    net = ReconstructionNet(layers=3)
    optimiser = torch.optim.Adam(net.parameters())
    for _ in range(30):
        x = patches(data.coins(), 4)
        optimiser.zero_grad()
        nn.functional.mse_loss(net(mask(x), mask, x.shape), x).backward()
        optimiser.step()
    x = patches(data.camera(), 32)
    tv = Problem(None, [Term(fn.Point(mask(x)), mask), Term(fn.L21(), op.Gradient())])
    assert (net(mask(x), mask, x.shape) - x).norm() < (DR1(tol=1e-3)(tv, mask(x)).x - x).norm()


@pytest.mark.parametrize("name", ["mask", "coils"])
@pytest.mark.parametrize(("units", "gain"), [(1e-7, 1), (1e5, 1), (1, 1e3), (1, 1e-3), (0, 1)])
def test_units_do_not_matter(name, units, gain):
    operator, x = OPERATORS[name](), patches(data.camera(), 2, 13, 18)
    net = shaken(ReconstructionNet(layers=2))
    result = net(units * gain * operator(x), gain * operator, x.shape)
    expected = units * net(operator(x), operator, x.shape)
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-3 * units + 1e-30)


def test_samples_do_not_mix():
    operator, x = OPERATORS["zoom"](), patches(data.camera(), 2, 13, 18)
    net, y = shaken(ReconstructionNet(layers=2)), operator(x)
    torch.testing.assert_close(net(y, operator, x.shape)[:1], net(y[:1], operator, x[:1].shape))


@pytest.mark.parametrize("shape", [(2, 3, 9, 7), (1, 1, 3, 8, 8), (2, 2, 30), (1, 1, 1, 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.cfloat])
def test_colour_volumes_and_signals(shape, dtype):
    x = 1 + 0.01 * torch.randn(shape, dtype=dtype)
    result = ReconstructionNet(shape[1], 2)(x, op.Identity(), shape)
    torch.testing.assert_close(result, x, rtol=0, atol=0.05)


def test_the_steps_stay_inside_the_bound():
    net = ReconstructionNet(method=DR1)
    nn.init.constant_(net.unrolled.raw_product, 100)
    tau, sigma, _ = net.unrolled.steps(Problem(None, [Term(fn.Zero())]), torch.zeros(1, 1))
    assert (tau * sigma[:, 0] < 4).all()


def test_a_prior_of_the_user_sees_real_channels_in_the_units_of_the_data():
    x, seen = torch.full((1, 1, 8, 8), 300 + 400j), []
    prior = nn.Conv2d(2, 2, 3, padding=1)
    prior.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    ReconstructionNet(layers=2, prior=prior)(x, op.Identity(), x.shape).abs().sum().backward()
    torch.testing.assert_close(seen[0][0, :, 0, 0], torch.tensor([300.0, 400.0]))
    assert prior.weight.grad.any()
    assert ReconstructionNet(prior=fn.Box(0, 200))(x.real, op.Identity(), x.shape).max() == 200


def test_gradcheck():
    net, maps = shaken(ReconstructionNet(layers=2)).double(), torch.randn(2, 4, 4) + 2j
    y = torch.randn(1, 2, 4, 4, dtype=torch.cdouble, requires_grad=True)
    operator = op.Fourier() @ op.Diagonal(maps)
    assert torch.autograd.gradcheck(lambda y: net(y, operator, (1, 1, 4, 4)), [y], fast_mode=True)


def test_it_is_saved_as_any_module():
    net, x, file = shaken(ReconstructionNet(layers=2)), torch.rand(1, 1, 8, 8), io.BytesIO()
    expected, keys = net(x, op.Identity(), x.shape), set(ReconstructionNet(layers=2).state_dict())
    torch.save(net, file)
    fresh = ReconstructionNet(layers=2)
    fresh.load_state_dict(net.state_dict())
    assert set(net.state_dict()) == keys
    for each in (
        fresh,
        copy.deepcopy(net),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        assert torch.equal(each(x, op.Identity(), x.shape), expected)


def test_later_batches_do_not_estimate_the_norm_again():
    matrix, calls = torch.randn(64, 30), []
    operator = op.FromCallable(
        lambda x: calls.append(1) or x.flatten(1) @ matrix,
        adjoint=lambda y: (y @ matrix.T).view(-1, 1, 8, 8),
    )
    net = ReconstructionNet()
    for _ in range(2):
        calls.clear()
        net(torch.randn(2, 30), operator, (2, 1, 8, 8))
    assert len(calls) <= 46


def test_it_runs_on_fake_cuda():
    operator, net = OPERATORS["coils"](), ReconstructionNet(layers=2)
    with fake_cuda(), torch.no_grad():
        tensors = dict([*net.named_parameters(), *net.named_buffers()])
        on_cuda = {name: torch.empty(t.shape, device="cuda") for name, t in tensors.items()}
        y = torch.empty(2, 3, 13, 18, dtype=torch.cfloat, device="cuda")
        assert torch.func.functional_call(net, on_cuda, (y, operator, (2, 1, 13, 18))).is_cuda


@pytest.mark.parametrize(
    ("operator", "shape", "message"),
    [
        (torch.fft.fft2, (2, 1, 8, 8), "FromCallable"),
        (op.Identity(), (1, 8, 8), "batch size"),
        (op.Identity(), (2, 3, 8, 8), "channels"),
        (op.Identity(), (2, 1, 9, 8), "shape"),
    ],
)
def test_mistakes_are_named(operator, shape, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ReconstructionNet()(torch.rand(2, 1, 8, 8), operator, shape)


@pytest.mark.parametrize("noise", [0.002, 0.03, 0.2])
@pytest.mark.parametrize("operator", [op.Identity(), op.Blur(kernels.gaussian(7, 1.2))])
def test_told_the_noise_it_does_no_harm_untrained(operator, noise):
    x = torch.tensor(data.camera()[::8, ::8])[None, None] / 255
    y = operator(x) + noise * torch.randn_like(x)
    assert (ReconstructionNet()(y, operator, x.shape, noise) - x).norm() < (y - x).norm()


@pytest.mark.parametrize("noise", [-0.1, float("nan"), torch.ones(3), torch.ones(2, 8), "much"])
def test_a_wrong_noise_is_named(noise):
    with pytest.raises((TypeError, ValueError), match="noise"):
        ReconstructionNet()(torch.rand(2, 1, 8, 8), op.Identity(), (2, 1, 8, 8), noise)


def test_the_width_is_that_of_the_default_prior():
    assert ReconstructionNet(width=6).own_priors[0].network.head.out_channels == 6
    with pytest.raises(ValueError, match="width"):
        ReconstructionNet(prior=nn.Identity(), width=6)


def test_autocast_leaves_the_operator_alone():
    box, x = torch.full((1, 1, 3, 3), 1 / 9), patches(data.camera(), 2)
    operator = op.FromCallable(lambda x: nn.functional.conv2d(x, box, stride=2, padding=1))
    net, y = ReconstructionNet(layers=2), operator(x)
    with torch.autocast("cpu", torch.bfloat16):
        inside = net(y, operator, x.shape)
    torch.testing.assert_close(inside, net(y, operator, x.shape), atol=0.01, rtol=0)


def test_it_compiles_as_one_graph(whole_graph):
    operator = op.Diagonal(torch.rand(8, 8) < 0.7) @ op.Blur(torch.rand(2, 2))
    net, y = shaken(ReconstructionNet(layers=1)), torch.rand(1, 1, 8, 8)
    found = whole_graph(net, backend="eager")(y, operator, y.shape)
    torch.testing.assert_close(found, net(y, operator, y.shape), atol=1e-3, rtol=0)
