"""What real photographs add to a blur, and inputs that could go wrong without a word."""

import io

import numpy as np
import pytest
import torch
from PIL import Image

from tests.pictures import KERNEL, blurred_cat, score, sharp_cat
from torchdr import deblur, kernels
from torchdr import operators as op
from torchdr.batch import deblur_files
from torchdr.imaging.measure.faults import without_stuck_pixels
from torchdr.imaging.measure.noise import estimate_noise

GAUSSIAN = kernels.gaussian(9, 1.5)
every_model = pytest.mark.parametrize("model", ["tv", "paper", "poisson", "learned"])
pytestmark = pytest.mark.filterwarnings("ignore:the noise is .* levels")


def blurred(scene, kernel=GAUSSIAN, noise=0.0):
    return op.Blur(kernel)(scene[None])[0] + noise * torch.randn_like(scene)


def stars(level=0.0, peak=1.0):
    scene = torch.full((1, 96, 96), level)
    scene[0, 14:90:22, 11:90:19] += peak * (0.3 + 0.7 * torch.rand(4, 5))
    return scene


def test_lamps_leave_no_rings():
    scene = 0.6 * sharp_cat()
    scene[:, 20:26, 30:36], scene[:, 60:64, 50:53] = 8, 15
    observed, sharp = blurred(scene, KERNEL, 0.01).clamp(0, 1), scene.clamp(0, 1)
    result = deblur(observed, KERNEL)
    assert score(result, sharp) > score(observed, sharp) + 3
    far = (..., slice(32, 54), slice(None))
    assert score(result[far], sharp[far]) > score(observed[far], sharp[far]) + 1.5
    assert result.max() == 1


def test_a_blown_image_comes_out_the_same_beside_a_clean_one():
    clean = blurred_cat(side=48)[0]
    images = torch.stack([clean, (2 * clean).clamp(0, 1), clean.flip(1)])
    for image, found in zip(images, deblur(images, KERNEL), strict=True):
        torch.testing.assert_close(found, deblur(image, KERNEL), atol=1e-3, rtol=0)


@pytest.mark.parametrize("model", ["tv", "learned"])
def test_stuck_pixels_cost_almost_nothing(model):
    observed, sharp = blurred_cat()
    is_stuck = torch.rand_like(observed) < 0.002
    is_stuck[0, 0, 0] = is_stuck[1, -1, 30] = True
    spoilt = torch.rand_like(observed).round().where(is_stuck, observed)
    found, clean = (score(deblur(each, KERNEL, model), sharp) for each in (spoilt, observed))
    assert found > clean - 0.3


def test_a_pair_of_stuck_pixels_is_mended():
    sky = 0.2 + 0.005 * torch.randn(1, 1, 32, 32)
    spoilt = sky.clone()
    spoilt[..., 9, 9:11] = 1
    mended = without_stuck_pixels(spoilt, GAUSSIAN[None, None], torch.tensor([0.005]))
    torch.testing.assert_close(mended, sky, atol=0.02, rtol=0)


def test_pairs_of_stuck_pixels_are_mended_on_a_photograph():
    observed = blurred(sharp_cat(), KERNEL, 0.01)[None]
    spoilt = observed.clone()
    spoilt[..., 8::16, 8::16] = spoilt[..., 8::16, 9::16] = 1
    mended = without_stuck_pixels(spoilt, KERNEL[None, None], torch.tensor([0.01]))
    assert (mended == 1).sum() < 0.1 * (spoilt == 1).sum()


@pytest.mark.parametrize(
    "kernel",
    [GAUSSIAN, KERNEL, kernels.gaussian(5, 0.5), kernels.motion(9, 30), torch.ones(1, 1)],
)
def test_stars_are_not_stuck_pixels(kernel):
    observed = blurred(stars(0.05, 5), kernel, 0.003)[None]
    mended = without_stuck_pixels(observed, kernel[None, None], torch.tensor([0.003]))
    torch.testing.assert_close(mended, observed, atol=0.02, rtol=0)


@pytest.mark.parametrize("crop", [0, 3])
def test_the_noise_that_jpeg_hides_is_found(crop):
    observed, file = blurred_cat(2.55 / 255, 160)[0][1], io.BytesIO()
    Image.fromarray((255 * observed).round().byte().numpy()).save(file, "JPEG", quality=75)
    image = torch.tensor(np.array(Image.open(file)))[None, None, crop:, crop:] / 255
    assert 255 * estimate_noise(image, KERNEL[None, None]).item() == pytest.approx(3.3, abs=1)


@pytest.mark.parametrize("kernel", [kernels.disk(2), GAUSSIAN, kernels.gaussian(15, 2.5)])
def test_a_pattern_of_eight_pixels_is_no_jpeg(kernel):
    cells = (torch.arange(96) // 8 % 2).float()
    board = blurred((cells[:, None] - cells).abs()[None], kernel, 0.005)
    assert estimate_noise(board[None], kernel[None, None]) < 0.008


@every_model
def test_a_dim_channel_is_restored_as_it_would_be_alone(model):
    observed = blurred_cat(side=48)[0][:2]
    uneven = observed * torch.tensor([1, 0.01]).view(2, 1, 1)
    found = deblur(torch.stack([uneven, observed]), GAUSSIAN, model)
    alone = deblur(uneven[1], GAUSSIAN, model)
    torch.testing.assert_close(found[0, 1], alone, atol=1e-5, rtol=0)
    torch.testing.assert_close(found[1], deblur(observed, GAUSSIAN, model), atol=1e-3, rtol=0)


@every_model
@pytest.mark.parametrize(
    "kernel", [GAUSSIAN, kernels.gaussian(8, 1.5), kernels.gaussian(25, 1.0), kernels.disk(2)]
)
def test_a_kernel_centred_on_its_corner_is_refused(kernel, model):
    kernel = torch.nn.functional.pad(kernel, (1, 1, 1, 1))
    with pytest.raises(ValueError, match=r"centred on its corner.*fftshift"):
        deblur(blurred_cat(side=32)[0], torch.fft.ifftshift(kernel), model)


@pytest.mark.filterwarnings("error")
def test_ordinary_kernels_get_no_warning():
    usual = [kernels.motion(9, angle) for angle in (0, 45, 90)] + [
        kernels.disk(4),
        torch.ones(2, 2),
    ]
    for kernel in (*usual, *(kernels.shake(15) for _ in range(30))):
        assert deblur(torch.ones(9, 9), kernel, iterations=1).shape == (9, 9)


@every_model
@pytest.mark.parametrize("noise", [0, 0.001])
@pytest.mark.parametrize("peak", [1, 1000])
def test_sparse_objects_keep_their_total(model, noise, peak):
    observed = blurred(stars(peak=peak), noise=noise * peak).relu()
    result = deblur(observed, GAUSSIAN, model)
    assert result.sum().item() == pytest.approx(observed.sum().item(), rel=0.03)
    assert result.min() >= 0


def restored_file(folder, array, **options):
    np.save(folder / "in.npy", array)
    deblur_files(folder / "in.npy", folder / "out.npy", GAUSSIAN, overwrite=True, **options)
    return np.load(folder / "out.npy")


@every_model
def test_a_float_file_has_no_white(tmp_path, model):
    scene = torch.full((1, 48, 48), 0.02)
    scene[0, 24, 24] = 10
    image = blurred(scene, noise=0.001)[0].numpy()
    found, other_units = (restored_file(tmp_path, image * s, model=model) / s for s in (1, 512))
    np.testing.assert_allclose(found, other_units, atol=2e-3)
    assert found.max() > 1
    assert restored_file(tmp_path, image, model=model, bounds=(0, 0.5)).max() == 0.5
    assert deblur(torch.tensor(image), GAUSSIAN, model).max() == pytest.approx(
        found.max(), rel=1e-3
    )
    assert deblur((255 * torch.tensor(image)).round() / 255, GAUSSIAN, model).max() <= 1


@every_model
@pytest.mark.parametrize("dtype", ["int32", "int64", "uint64"])
def test_wide_integers_restore_like_bytes(tmp_path, model, dtype):
    levels = (255 * blurred_cat(side=48, kernel=GAUSSIAN)[0][1]).round().numpy()
    wide, narrow = (restored_file(tmp_path, levels.astype(t), model=model) for t in (dtype, "u1"))
    np.testing.assert_allclose(wide.astype(float), narrow, atol=1)
