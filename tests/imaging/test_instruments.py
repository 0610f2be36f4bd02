"""Skies and stacks as instruments give them, and defaults that must not be wrong in silence."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from tests import instruments
from tests.instruments import exposed, moffat_star, peaks, starlight, tensor
from tests.pictures import KERNEL, blurred_cat, sharp_cat
from torchdr import deblur, find_blur, kernels
from torchdr.imaging.optics import Optics, psf_for


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def psnr(image, truth):
    return -10 * np.log10(np.mean((np.asarray(image) - truth) ** 2))


@pytest.mark.parametrize("kind", ["nucleus", "filaments"])
def test_the_haze_of_a_widefield_stack_goes_despite_an_aberration(kind):
    shape, optics, voxel = (16, 32, 32), (0.8, 0.52, 1.0), (0.7, 0.3, 0.3)
    scene = instruments.specimen(kind, shape)
    true_psf = instruments.aberrated_psf(*optics, voxel[:2], shape, spherical=0.8)
    stack = tensor(instruments.widefield_stack(scene, true_psf, 2000))
    psf = psf_for(Optics(*optics), voxel, shape)
    result, (told,) = deblur(stack, psf, dims=3, spacing=voxel, details=True)
    assert "'widefield'" in told.guesses["model"]
    assert correlation(result, scene) > correlation(stack, scene) + 0.15
    assert result.min() > 95


@pytest.mark.parametrize("depth", [2, 8])
def test_a_shallow_stack_with_a_gaussian_or_confocal_psf_has_no_haze(depth):
    stack = torch.poisson(torch.full((depth, 24, 24), 50.0))
    confocal = psf_for(Optics(1.4, 0.52, 1.515, is_confocal=True), (0.1, 0.08, 0.08), stack.shape)
    for psf in (confocal, kernels.gaussian(None, (3, 1, 1))):
        (told,) = deblur(stack, psf, dims=3, iterations=1, details=True)[1]
        assert "'poisson'" in told.guesses["model"]


@pytest.mark.parametrize("sigma", [0.45, 0.7, 1.2])
def test_the_stars_of_a_crowded_field_stay(sigma):
    image = exposed(starlight(1200, sigma))
    psf = kernels.from_points(tensor(image))
    result, (told,) = deblur(tensor(image), psf, details=True)
    stars, kept = peaks(image, 40), ndimage.maximum_filter(peaks(result.numpy(), 16), 3)
    assert (stars & kept).sum() > 0.95 * stars.sum()
    assert "'smooth'" in told.guesses["model"]
    assert "stuck" not in told.guesses
    (plain,) = deblur(tensor(image), psf, "smooth", iterations=1, guesses=False, details=True)[1]
    assert 3 < plain.noise < 8


def test_undersampled_stars_are_not_stuck_pixels():
    image = tensor(exposed(starlight(600, 0.3, faintest=100)))
    assert (
        "stuck" not in deblur(image, kernels.from_points(image), "tv", details=True)[1][0].guesses
    )


def test_no_offset_is_guessed_above_a_dark_lane():
    light = starlight(6000, 0.6)
    light[56:72] *= 0.1
    image = tensor(exposed(light))
    result, (told,) = deblur(image, kernels.gaussian(9, 0.66), "smooth", details=True)
    assert told.offset <= image[58:70].mean()
    assert result[58:70].mean() == pytest.approx(image[58:70].mean().item(), abs=3)


@pytest.mark.parametrize(("shift", "error"), [(0.5, 1), (0, 1.05), (0.3, 0.95)])
def test_a_star_between_pixels_or_a_wrong_psf_digs_no_moat(shift, error):
    light = 6850 + 4e5 * moffat_star(64, (32 + shift,) * 2, 2.6)
    image = tensor(np.random.default_rng(0).poisson(light))
    result = deblur(image, tensor(moffat_star(25, (12, 12), 2.6 * error)), "smooth")
    assert 6850 - result.min() < 6 * 6850**0.5
    assert (result - 6850)[20:45, 20:45].sum() == pytest.approx(4e5, rel=0.05)
    assert result.max() > 1.8 * image.max()


@pytest.mark.parametrize("intruder", ["hot pixels", "cosmic rays", "thick cosmic rays", "galaxies"])
def test_only_stars_give_the_psf(intruder):
    rng, light = np.random.default_rng(0), np.full((200, 200), 300.0)
    places = [
        (a + rng.random(), b + rng.random()) for a in range(20, 200, 32) for b in range(20, 200, 32)
    ]
    for number, place in enumerate(places):
        is_galaxy = intruder == "galaxies" and number % 3
        light += rng.uniform(3e4, 1e5) * moffat_star(
            200, place, rng.uniform(3.2, 4.5) if is_galaxy else 2.6
        )
    image = rng.poisson(light).astype(float)
    for row, column in rng.integers(0, 194, (80 * (intruder != "galaxies"), 2)):
        steps = np.arange(1 if intruder == "hot pixels" else 5)
        if intruder == "thick cosmic rays":
            image[row : row + 2, column : column + 2] += rng.uniform(300, 900)
            continue
        image[row + steps * (column % 2), column + steps] += rng.uniform(500, 2e4)
    found, true = kernels.from_points(tensor(image), 15).numpy(), moffat_star(15, (7, 7), 2.6)
    assert np.linalg.norm(found - true) < 0.06 * np.linalg.norm(true)


def test_noise_that_registration_has_smoothed_is_still_found():
    scene, psf, response = sharp_cat()[0].numpy(), kernels.gaussian(13, 1.8), np.full((2, 2), 0.25)
    noisy = exposed(ndimage.convolve(scene, psf.numpy()), 0, 0.04)
    image, kernel = ndimage.convolve(noisy, response), signal.convolve(psf, response)
    result, (told,) = deblur(tensor(image), tensor(kernel), details=True)
    assert told.noise > 0.015
    assert psnr(result, scene) > psnr(image, scene)


def test_the_halo_of_an_exact_kernel_stays():
    kernel = 0.7 * kernels.gaussian(21, 1.0) + 0.3 * kernels.gaussian(21, 15.0)
    image = blurred_cat(0.003, kernel=kernel)[0]
    assert "background" not in deblur(image, kernel, details=True)[1][0].guesses


def test_floats_that_happen_to_lie_below_one_are_not_capped():
    image = tensor(exposed(starlight(20, 1.8, 64, faintest=3000), 10, 1))
    peak = [deblur(a * image / image.max(), kernels.gaussian(13, 1.8)).max() / a for a in (1, 100)]
    assert peak[0] > 2
    assert peak[0] == pytest.approx(peak[1].item(), rel=0.02)


def test_an_input_that_requires_a_gradient_gets_it():
    image = blurred_cat(side=24)[0].double()

    def loss(gain, **options):
        return deblur(gain * image, KERNEL, **options).square().mean()

    gain = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    difference = (loss(0.7001) - loss(0.6999)) / 2e-4
    assert torch.autograd.grad(loss(gain), gain)[0] == pytest.approx(difference.item(), rel=0.01)
    assert not loss(gain, differentiable=False).requires_grad


def test_a_mask_that_could_be_for_images_or_for_channels_is_refused():
    with pytest.raises(ValueError, match=r"mask\[:, None\] for images"):
        deblur(torch.rand(3, 3, 16, 16), KERNEL, mask=torch.ones(3, 16, 16, dtype=torch.bool))


def test_an_export_asks_for_no_guesses():
    class Restoring(torch.nn.Module):
        def forward(self, image):
            return deblur(image, KERNEL, iterations=2)

    with pytest.raises(Exception, match="pass guesses=False"):
        torch.export.export(Restoring(), (torch.rand(24, 24),))


def test_stars_are_not_called_sharp():
    finding = find_blur(tensor(exposed(starlight(40, 1.2, faintest=2000))))
    assert finding.outcome == "not understood"
    assert "from_points" in str(finding)


def test_a_wide_defocus_is_not_taken_for_a_narrow_one():
    rng = np.random.default_rng(0)
    scene = np.kron(rng.random((8, 10)) > 0.5, np.ones((50, 50)))
    scene = 0.2 + 0.5 * ndimage.rotate(scene, 20, reshape=False, mode="mirror", order=1)
    image = exposed(signal.fftconvolve(scene, kernels.disk(22).numpy(), "valid"), 0, 0.003)
    finding = find_blur(tensor(image), varying=False)
    assert finding.outcome == "not understood" or finding.size == pytest.approx(22, rel=0.1)
