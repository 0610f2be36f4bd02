"""Networks with priors of the user's, the packaged denoiser, and scans that are hard."""

import numpy as np
import pytest
import torch
from skimage import data, transform
from torch import nn

from torchdr import DR1, Denoiser, Problem, ReconstructionNet, Term, estimate_coils
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.training.config import Images
from torchdr.training.photographs import Photographs

X = torch.tensor(data.camera()[60:252:4, 150:342:4])[None, None] / 255


def psnr(x, truth=X):
    return -10 * (x - truth).abs().square().mean().log10()


@pytest.fixture(scope="module")
def net():
    return ReconstructionNet.pretrained().requires_grad_(False)


@pytest.mark.parametrize("clean", [X, X.expand(2, 3, -1, -1), X * (1 + 1j)])
def test_the_denoiser_works_on_any_scale(clean):
    denoiser, noisy = Denoiser.pretrained(), clean + 0.08 * torch.randn_like(clean)
    result = denoiser(noisy, 0.08)
    assert psnr(result, clean) > psnr(noisy, clean) + 4
    scaled = denoiser(1000 * noisy, torch.full((len(noisy),), 80.0))
    torch.testing.assert_close(scaled / 1000, result, atol=1e-3, rtol=0)
    assert psnr(denoiser(clean, 0.0), clean) > 45


class Recording(nn.Module):
    def forward(self, x, noise):
        self.x, self.noise = x, noise
        return x


def test_each_layer_has_its_prior_and_is_told_the_noise_and_the_start():
    priors, y, start = (
        [Recording() for _ in range(3)],
        X.repeat(2, 1, 1, 1),
        torch.rand(2, 1, 48, 48),
    )
    own, noise = ReconstructionNet(1, 3, prior=priors, pass_noise=True), torch.tensor([0.02, 0.05])
    layers = own(y, op.Identity(), y.shape, noise, x0=start, keep_layers=True)
    torch.testing.assert_close(priors[0].x, start)
    torch.testing.assert_close(layers, tuple(each.x for each in priors))
    torch.testing.assert_close(priors[0].noise, noise, rtol=0.02, atol=0)
    with pytest.raises(ValueError, match="3 priors for 2 layers"):
        ReconstructionNet(1, 2, prior=priors)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_blank_slice_stays_blank(noise):
    own, y = ReconstructionNet(1, 2, prior=nn.Conv2d(1, 1, 1)), torch.cat([0 * X, X])
    (result := own(y, op.Identity(), y.shape, noise)).square().sum().backward()
    assert not result[0].any()
    assert all(each.grad.isfinite().all() for each in own.parameters())


def test_metal_leaves_the_rest_of_a_scan_alone(net):
    scan, x, is_far = op.Radon(torch.arange(24) * torch.pi / 24, 69), X.clone(), X >= 0
    x[..., 20:23, 20:23], is_far[..., 16:27, 16:27] = 20, False
    noise = 0.15 * torch.randn_like(scan(x))
    with_it, without = (net(scan(a) + noise, scan, x.shape, 0.15, bounds=(0, None)) for a in (x, X))
    assert psnr(with_it[is_far], X[is_far]) > psnr(without[is_far], X[is_far]) - 2
    assert with_it[..., 20:23, 20:23].mean() == pytest.approx(20, rel=0.1)


def test_the_noise_of_a_low_dose_and_of_a_clipped_image_is_found(net):
    head = torch.tensor(transform.resize(data.shepp_logan_phantom(), (48, 48))).float()[None, None]
    scan = op.Radon(torch.arange(45) * torch.pi / 45, 69)
    y = -(torch.poisson(300 * (-scan(0.4 * head)).exp()).clamp_min(1) / 300).log()
    true = (y - scan(0.4 * head)).std().item()
    assert net.estimate_noise(y, scan, X.shape).item() == pytest.approx(true, rel=0.3)
    y = X + 0.06 * torch.randn_like(X)
    y[..., :8, :] = 1
    assert net.estimate_noise(y, op.Identity(), X.shape).item() == pytest.approx(0.06, rel=0.25)


def test_coil_maps_keep_a_faint_object_and_the_air_stays_dark(net):
    x, line = torch.zeros(1, 1, 64, 64), torch.linspace(-1, 1, 64)
    x[..., 12:30, 12:30], x[..., 42:54, 40:54] = 1, 0.06
    places = 1.6 * (2j * torch.pi * torch.arange(6) / 6).exp()[:, None, None]
    kspace = op.Fourier(centred=True)(x / (places - line - 1j * line[:, None]))
    has_map = (maps := estimate_coils(kspace)).abs().sum(1, keepdim=True) > 0
    assert has_map[x > 0].all()
    assert not has_map.all()
    result = net(kspace, op.Fourier(centred=True) @ op.Diagonal(maps), x.shape)
    assert not result[~has_map].any()


@pytest.mark.parametrize("source", [None, 120.0])
@pytest.mark.parametrize("offset", [-17.3, 14.0])
def test_fbp_takes_a_displaced_detector(source, offset):
    angles = torch.arange(180) * torch.pi / 90
    half, whole = op.Radon(angles, 45, 1, offset, source), op.Radon(angles, 81, source=source)
    found, expected = (psnr(scan.fbp(scan(X), X.shape)) for scan in (half, whole))
    assert found > expected - 1


def test_a_saved_network_from_the_constructor_is_pointed_to_load_state_dict(tmp_path):
    torch.save(ReconstructionNet(1, 2).state_dict(), tmp_path / "a.pt")
    with pytest.raises(ValueError, match="load_state_dict"):
        ReconstructionNet.pretrained(weights=tmp_path / "a.pt")


def test_deepinverse_states_its_noise_and_a_wrong_adjoint_is_replaced():
    deepinv, interop = pytest.importorskip("deepinv"), pytest.importorskip("torchdr.interop")
    own, physics = (
        ReconstructionNet(1, 2),
        deepinv.physics.Denoising(deepinv.physics.GaussianNoise(0.1)),
    )
    expected = own(y := physics(X), op.Identity(), X.shape, 0.1)
    torch.testing.assert_close(interop.to_deepinv(own)(y, physics), expected, atol=1e-4, rtol=0)
    wrong = deepinv.physics.LinearPhysics(lambda x, **_: x.roll(9, -1), lambda y, **_: -y)
    assert psnr(interop.to_deepinv(DR1(), weight=1e-4)(wrong.A(X), wrong)) > 45


def test_an_operator_that_is_built_in_a_compiled_graph_can_be_cast():
    def back_and_forth(x, mask):
        return (2 * op.Diagonal(mask) @ op.Fourier()).cast_like(x).gram(x)

    compiled = torch.compile(back_and_forth, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(X, X > 0.5), back_and_forth(X, X > 0.5))


def test_the_notes_do_not_deny_radons_kernel():
    scan = op.Radon(torch.arange(4.0), 70)
    solution = DR1(tol=0, max_iter=2)(Problem(None, [Term(fn.SquaredL2(), scan)]), X)
    assert not any("this Radon" in note for note in solution.notes)


def test_training_without_augmentation_keeps_the_scale(tmp_path):
    np.save(tmp_path / "a.npy", 0.02 * X[0, 0].numpy())
    images = Images(folders=[str(tmp_path)], validation=str(tmp_path), crop=48, augment=False)
    torch.testing.assert_close(Photographs(images).patch(in_colour=False), 0.02 * X[0])
