import pickle

import deepinv
import pytest
import pywt
import torch
from deepinv import optim, physics

from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.interop import from_deepinv, to_deepinv
from torchdr.testing import check_adjoint, check_prox

SIZE = (2, 16, 16)
KERNEL = kernels.motion(5, 30)[None, None]
SAMPLED = (torch.arange(16) % 2 == 0).float().expand(16, 16)
PHYSICS = {
    "inpainting": lambda: physics.Inpainting(SIZE, 0.5),
    "blur": lambda: physics.Blur(KERNEL, padding="reflect"),
    "blur by fft": lambda: physics.BlurFFT(SIZE, KERNEL),
    "zoom": lambda: physics.Downsampling(SIZE, "bicubic", factor=2),
    "mri": lambda: physics.MRI(SAMPLED, SIZE),
    "coils": lambda: physics.MultiCoilMRI(
        SAMPLED, torch.randn(1, 3, 16, 16, dtype=torch.cfloat), SIZE
    ),
    "ct": lambda: physics.Tomography(8, 16, normalize=False),
    "fan beam": lambda: physics.Tomography(8, 16, normalize=False, fan_beam=True),
    "random": lambda: physics.CompressedSensing(100, SIZE),
    "composed": lambda: PHYSICS["inpainting"]() * PHYSICS["blur"](),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_physics_is_an_operator_with_a_true_bound_that_a_network_inverts(name):
    theirs, x = PHYSICS[name](), torch.rand(2, *SIZE)
    operator = from_deepinv(theirs)
    torch.testing.assert_close(operator(x), theirs.A(x))
    check_adjoint(operator, x.shape)
    model = to_deepinv(ReconstructionNet(2, layers=2))
    result = model(theirs.A(x), theirs)
    assert (result - x).norm() < 0.6 * x.norm()
    result.square().sum().backward()
    assert all(each.grad.isfinite().all() for each in model.parameters())


def test_the_norm_of_physics_is_found_once_and_follows_an_update():
    theirs, x, calls = PHYSICS["blur"](), torch.rand(1, *SIZE), []
    first = from_deepinv(theirs).norm_bound_for(x)
    blur, theirs.A = theirs.A, lambda x: calls.append(1) or blur(x)
    assert from_deepinv(theirs).norm_bound_for(x) == first
    assert len(calls) <= 3
    theirs.update(filter=3 * KERNEL)
    assert from_deepinv(theirs).norm_bound_for(x) == pytest.approx(3 * float(first), rel=1e-4)


@pytest.mark.parametrize(
    ("prior", "ours"), [(optim.L1Prior(), fn.L1(0.3)), (optim.Tikhonov(), fn.SquaredL2(0.3))]
)
def test_a_prior_is_a_function(prior, ours):
    function, x, step = from_deepinv(prior, weight=0.3), torch.randn(2, *SIZE), torch.rand(2)
    check_prox(function, x.shape)
    torch.testing.assert_close(function(x), ours(x))
    torch.testing.assert_close(function.prox(x, step), ours.prox(x, step))


def test_their_tv_prior_denoises_as_ours():
    x, theirs = torch.rand(2, 1, 8, 8), optim.TVPrior(def_crit=1e-7, n_it_max=3000)
    step = torch.tensor([0.05, 0.2])
    expected = fn.TotalVariation().prox(x, step)
    torch.testing.assert_close(from_deepinv(theirs).prox(x, step), expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize("wrap", [lambda each: each, optim.PnP])
def test_a_denoiser_gets_its_sigma(wrap):
    denoiser, x = (
        deepinv.models.DRUNet(1, 1, (4, 4, 4, 4), 1, pretrained=None),
        torch.rand(2, 1, 32, 32),
    )
    fixed, following = from_deepinv(wrap(denoiser), sigma=0.1), from_deepinv(wrap(denoiser))
    torch.testing.assert_close(fixed.resolvent(x, 7.0), denoiser(x, 0.1))
    levels = torch.tensor([0.1, 0.5])
    torch.testing.assert_close(following.resolvent(x, levels**2), denoiser(x, levels))


def test_a_denoiser_trains_as_the_prior_of_a_network():
    denoiser, x = deepinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None), torch.rand(2, 1, 8, 8)
    net = ReconstructionNet(layers=2, prior=from_deepinv(denoiser))
    net(x, op.Identity(), x.shape).sum().backward()
    assert set(denoiser.parameters()) < set(net.parameters())
    assert all(each.grad.any() for each in denoiser.parameters())


def test_a_solver_is_a_model_for_their_test():
    theirs, x = PHYSICS["inpainting"](), torch.linspace(0.2, 0.8, 16).expand(4, *SIZE)
    data = torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=x), batch_size=2)
    scores = deepinv.test(
        to_deepinv(DR1(tol=1e-3)),
        data,
        theirs,
        online_measurements=True,
        device="cpu",
        verbose=False,
    )
    assert scores["PSNR"] > 30


def test_layers_take_a_problem_of_the_user():
    theirs, x = PHYSICS["blur"](), torch.rand(1, *SIZE)

    def problem(y, operator):
        return Problem(fn.Box(0, 0.5), [Term(fn.SquaredL2(), operator, offset=y)])

    result = to_deepinv(Unrolled(DR2, 5, 1), problem)(theirs(x), theirs)
    assert result.max() == 0.5
    assert result.requires_grad


def test_a_model_is_saved_as_any_module():
    model, theirs, y = to_deepinv(ReconstructionNet(2, 2)), PHYSICS["blur"](), torch.rand(1, *SIZE)
    assert torch.equal(pickle.loads(pickle.dumps(model))(y, theirs), model(y, theirs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_deepinv(physics.Haze()), "not linear"),
        (lambda: from_deepinv(physics.stack(PHYSICS["blur"](), PHYSICS["ct"]())), "its own Term"),
        (lambda: from_deepinv(PHYSICS["blur"](), sigma=0.1), "sigma does not apply"),
        (lambda: from_deepinv(optim.RED(deepinv.models.MedianFilter())), "needs the sigma"),
        (lambda: from_deepinv(torch.nn.Identity()), "not Identity"),
        (lambda: to_deepinv(ReconstructionNet(), weight=0.1), "weight does not apply"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("step", [0.5, torch.tensor([0.5, 2.0])])
def test_their_wavelet_prior_shrinks_as_pywavelets_does(step):
    pytest.importorskip("ptwt")
    x, prior = torch.randn(2, 1, 16, 16), from_deepinv(optim.WaveletPrior(2, "haar"), weight=0.3)
    for image, result, each in zip(x, prior.prox(x, step), step * torch.ones(2), strict=True):
        mean, *details = pywt.wavedec2(image.numpy(), "haar", level=2)
        details = [[pywt.threshold(band, 0.3 * float(each)) for band in level] for level in details]
        torch.testing.assert_close(result, torch.tensor(pywt.waverec2([mean, *details], "haar")))
    solution = DR2(tol=1e-5)(Problem(prior, [Term(fn.SquaredL2(), offset=x)]), x)
    torch.testing.assert_close(solution.x, prior.prox(x, 1.0), atol=1e-3, rtol=0)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_real_denoiser_gets_the_parts_of_a_complex_image(channels):
    denoiser = deepinv.models.DnCNN(channels, channels, 3, pretrained=None)
    x, prior = torch.randn(3, 1, 8, 8, dtype=torch.cfloat), from_deepinv(denoiser, sigma=0.1)
    parts = torch.cat([x.real, x.imag], 1)
    expected = denoiser(parts.view(-1, channels, 8, 8), 0.1).view_as(parts)
    torch.testing.assert_close(prior.resolvent(x, 1.0), torch.complex(*expected.chunk(2, 1)))
    assert ReconstructionNet(prior=prior)(x, op.Fourier(), x.shape).isfinite().all()


@pytest.mark.parametrize("weight", [0.01, 30.0])
def test_a_prior_without_a_prox_of_its_own(weight):
    b = torch.rand(2, 1, 6, 6, dtype=torch.float64)
    prior = deepinv.optim.Prior(g=lambda x: op.Gradient()(x).square().flatten(1).sum(1) / 2)
    fit, smooth = Term(fn.SquaredL2(), offset=b), Term(fn.SquaredL2(weight), op.Gradient())
    found = DR1(tol=1e-4)(Problem(from_deepinv(prior, weight=weight), [fit]), b)
    torch.testing.assert_close(found.x, DR1()(Problem(None, [fit, smooth]), b).x, atol=2e-3, rtol=0)
