import pytest
import torch
from torch.nn.functional import pad

from tests.volumes import cells, photographed, psnr, widefield_psf
from torchdr import deblur, kernels
from torchdr.imaging.measure.psf import without_background

PSF = torch.tensor(widefield_psf(11, 15)).float()
COUNTS, SHARP = photographed(cells((30, 54, 54)), PSF.numpy(), 300)


def restored(counts=COUNTS, psf=PSF, model="poisson", **options):
    return deblur(counts, psf, model, dims=3, **options)


@pytest.mark.parametrize("model", ["tv", "poisson", "paper"])
def test_a_volume_gains_and_keeps_its_light(model):
    result = restored(model=model)
    assert psnr(result, SHARP) > psnr(COUNTS, SHARP) + 3
    assert abs(result.sum() / SHARP.sum() - 1) < 0.03


def test_channels_and_samples_are_restored_by_themselves():
    other = kernels.gaussian(None, (5 / 3, 7 / 3, 7 / 3))
    stack = torch.stack([COUNTS, COUNTS.flip(0) / 2])
    found = restored(torch.stack([stack, 3 * stack]), torch.stack([PSF, other]), iterations=9)
    torch.testing.assert_close(
        found[1, 1], restored(3 * stack[1], other, iterations=9), atol=0.05, rtol=0
    )


@pytest.mark.parametrize("model", ["poisson", "paper"])
def test_slices_that_lie_far_apart_are_not_smoothed_together(model):
    stripes = (torch.arange(8) % 2 * 20.0 + 100).view(8, 1, 1).expand(8, 12, 12)
    options = {"model": model, "weight": 2.0, "noise": 5.0, "iterations": 400}
    cubes, apart = (
        restored(stripes, torch.ones(1, 1, 1), spacing=(z, 1, 1), **options).std() for z in (1, 50)
    )
    assert cubes < 2
    assert apart > 6


def test_a_psf_as_large_as_the_stack_and_one_with_a_background():
    expected = psnr(restored(), SHARP)
    large = pad(PSF, (12, 13, 12, 13, 5, 4)).roll((0, 1, 1), (0, 1, 2))
    assert large.shape == COUNTS.shape
    assert psnr(restored(psf=large), SHARP) > expected - 0.5
    for noise in (0, 3):
        measured = 5000 * large / large.max() + 100 + noise * torch.randn_like(large)
        assert psnr(restored(psf=measured), SHARP) > expected - 1


@pytest.mark.parametrize("sides", [(5, 21), (11, 15), (21, 31), (21, 61)])
@pytest.mark.parametrize("aperture", [0.12, 0.22, 0.25])
def test_the_rings_of_a_clean_psf_are_not_taken_for_a_background(sides, aperture):
    clean = torch.tensor(widefield_psf(*sides, aperture)).float()[None, None]
    assert torch.equal(without_background(clean)[0], clean)


@pytest.mark.parametrize(("level", "noise"), [(100, 0), (100, 3), (0, 3)])
def test_a_background_or_noise_under_the_rings_is_found(level, noise):
    clean = torch.tensor(widefield_psf(21, 31)).float()[None, None]
    clean *= 5000 / clean.max()
    found, has_background = without_background(clean + level + noise * torch.randn_like(clean))
    assert has_background
    assert abs(found.sum() / clean.sum() - 1) < 0.05


def test_tiles_leave_no_seam():
    psf = kernels.gaussian(None, (1.5, 1.0, 1.0))
    counts, sharp = photographed(cells((18, 30, 300), count=30), psf.numpy(), 300)
    difference = restored(counts, psf, tile=100) - restored(counts, psf)
    assert 0 < difference[..., 12:-12].abs().max() < 0.01 * sharp.max()


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("border", [1, 8])
def test_a_few_photons_are_kept(dims, border):
    counts = torch.zeros((24, 40, 40)[-dims:])
    inner = counts[(slice(border, -border),) * dims]
    inner[tuple(torch.randint(side, (12,)) for side in inner.shape)] = 5
    result = deblur(counts, kernels.gaussian(9, (1.5,) * dims), "poisson", dims=dims)
    assert abs(result.sum() / counts.sum() - 1) < 0.03


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("offset", [0, 100, 2000])
def test_a_cameras_offset_and_read_noise(dims, offset):
    psf = kernels.gaussian(9, (1.5,) * dims)
    volume = cells((28, 120, 120), count=14)
    counts, sharp = photographed(volume if dims == 3 else volume[14], psf.numpy(), 200, 0.0)
    plain = deblur(counts, psf, "poisson", dims=dims)
    read = counts + 2 * torch.randn_like(counts) + offset
    result = deblur(read, psf, "poisson", dims=dims) - offset
    assert psnr(result, sharp) > psnr(plain, sharp) - 1
    assert abs(result.sum() / sharp.sum() - 1) < 0.03


@pytest.mark.parametrize("model", ["tv", "poisson", "paper"])
def test_gradients_against_finite_differences(model):
    def result(counts, psf):
        return restored(counts, psf, model, iterations=3, spacing=(2, 1, 1), differentiable=True)

    inputs = [(torch.rand(s).double() + 1).requires_grad_() for s in ((3, 9, 9), (2, 3, 3))]
    assert torch.autograd.gradcheck(result, inputs, eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "learned"}, "does not apply to volumes"),
        ({"psf": None}, "needs its kernel"),
        ({"psf": PSF[0]}, r"\(d, h, w\)"),
        ({"counts": COUNTS[0]}, r"\(D, H, W\)"),
        ({"spacing": (1, 1)}, r"\(z, y, x\)"),
        ({"spacing": (0, 1, 1)}, "spacing must be positive"),
        ({"counts": COUNTS - 200}, "negative values"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        restored(**arguments)
