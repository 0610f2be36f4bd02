"""Beads keep their light, and the sky its level."""

import pytest
import torch

from torchdr import deblur, kernels
from torchdr import operators as op
from torchdr.imaging.measure.psf import cleaned, resampled


def beads(dims, bright, dim):
    """Counts on a sky of 100, the PSF, and each bead's window with its light."""
    psf, centre = kernels.gaussian(11, (2, 1.5, 1.5)[-dims:]), (11, 16)[-dims + 1 :]
    scene = torch.full((22, 32, 64)[-dims:], 100.0)
    lights = {x: 100 * peak / float(psf.max()) for x, peak in ((16, bright), (48, dim))}
    for x, light in lights.items():
        scene[(*centre, x)] += light
    counts = torch.poisson(
        op.Blur(psf.double(), dims=dims)(scene.double()[None, None])[0, 0]
    ).float()
    return (
        counts,
        psf,
        [(tuple(slice(i - 5, i + 6) for i in (*centre, x)), n) for x, n in lights.items()],
    )


@pytest.mark.parametrize("peaks", [(30, 15), (1000, 30), (10_000, 1000)])
@pytest.mark.parametrize(
    ("model", "dims"),
    [("poisson", 2), ("poisson", 3), ("tv", 2), ("tv", 3), ("learned", 2)],
)
@pytest.mark.filterwarnings("ignore:the network was not trained")
def test_beads_on_a_sky(model, dims, peaks):
    counts, psf, windows = beads(dims, *peaks)
    result = deblur(counts, psf, model, dims=dims)
    assert result.median().item() == pytest.approx(100, rel=0.03)
    assert result.max() > 1.5 * counts.max()
    for window, light in windows:
        assert (result[window] - result.median()).sum().item() == pytest.approx(light, rel=0.05)


@pytest.mark.parametrize("noise", [0, 3])
def test_the_background_of_a_measured_2d_psf_is_taken_off_and_told(noise):
    counts, psf, _ = beads(2, 30, 15)
    measured = (
        5000 * torch.nn.functional.pad(psf / psf.max(), [7] * 4) + 100 + noise * torch.randn(25, 25)
    )
    with pytest.warns(UserWarning, match="even background"):
        found = deblur(counts, measured)
    assert (found - deblur(counts, psf)).norm() < 0.1 * found.norm()


@pytest.mark.parametrize("step", [3, 1.5, 0.5])
def test_a_resampled_psf_has_the_width_of_its_new_voxels(step):
    found = resampled(kernels.gaussian(None, (4.0, 1.0, 1.0)), (step, 1, 1))
    places = torch.arange(len(found)) - len(found) // 2
    assert (found.sum((1, 2)) @ places.float() ** 2).sqrt().item() == pytest.approx(
        4 / step, rel=0.03
    )


@pytest.mark.parametrize("size", [5, 7, 9, 15, 25])
@pytest.mark.parametrize("sigma", [0.6, 1.0, 1.6, 2.5, 4.0, 9.0])
def test_a_gaussian_that_was_cut_short_has_no_background(sigma, size):
    for dims in (2, 3):
        kernel = kernels.gaussian(size, (sigma,) * dims)[None, None]
        assert not cleaned(kernel, (32,) * dims)[1]


def test_light_that_passes_the_upper_limit_goes_to_the_pixels_around():
    counts, psf, ((window, light), _) = beads(2, 1000, 30)
    result = deblur(counts, psf, "poisson", bounds=(0, limit := 2 * float(counts.max())))
    assert result.max() <= limit
    assert (result[window] - result.median()).sum().item() == pytest.approx(light, rel=0.05)
