"""The simulated photographs that a deblurring model learns from."""

from unittest import mock

import pytest
import torch
from PIL import Image
from skimage import data

from tests.pictures import KERNEL, sharp_cat
from torchdr.imaging.measure.scene import measure
from torchdr.training import camera
from torchdr.training.config import Data
from torchdr.training.draws import chance_if_low
from torchdr.training.samples import Samples

FAULTLESS = dict.fromkeys(("inexact", "jpeg", "photons", "colour", "highlights", "stuck_pixels"), 0)


@pytest.fixture
def batch_of(tmp_path):
    Image.fromarray(data.astronaut()[::4, ::4]).save(tmp_path / "a.png")

    def batch(count, **settings):
        images = {"folders": [str(tmp_path)], "validation": str(tmp_path)}
        return Samples(Data(**images, **FAULTLESS | settings), seed=0).batch(0, range(count))

    return batch


def roughness(x):
    return x.diff().square().mean() / x.var()


@pytest.mark.parametrize("fault", [{}, {"inexact": 1}, {"jpeg": 1}, {"photons": 1}])
def test_the_network_is_told_the_noise_that_deblur_would_estimate(batch_of, fault):
    batch = batch_of(8, noise=[5, 5], **fault)
    estimated = measure(batch.observed, batch.kernel, None, (0, 1)).noise
    assert (batch.noise / estimated).log().abs().mean() < 0.08


def test_a_noise_that_is_given_is_the_true_one_and_only_for_exact_kernels(batch_of):
    told = 255 * batch_of(4, noise=[0.5, 0.5], estimated=0).noise
    # Rounding to 8 bits adds a variance of 1/12.
    assert told.tolist() == pytest.approx([(0.5**2 + 1 / 12) ** 0.5] * 4, rel=0.1)
    given, estimated = (batch_of(4, inexact=1, estimated=each).noise for each in (0, 1))
    assert torch.equal(given, estimated)


@pytest.mark.parametrize(("inexact", "photons"), [(0.6, 0.3), (0.3, 0.6), (0, 1)])
def test_faults_come_as_often_as_the_config_says(batch_of, inexact, photons):
    with mock.patch("torchdr.training.samples.camera", wraps=camera) as spy:
        batch_of(600, crop=24, kernel_size=[5, 5], inexact=inexact, photons=photons)
    assert spy.true_and_given.call_count / 600 == pytest.approx(inexact, abs=0.07)
    assert spy.towards_linear.call_count / 600 == pytest.approx(photons, abs=0.07)


def test_low_draws_are_favoured_and_keep_their_share():
    hits = torch.tensor([chance_if_low(0.25, each / 4000) for each in range(4000)]).float()
    # The integrals of (1 − u)³ over each half.
    assert hits.view(2, -1).mean(1).tolist() == pytest.approx([15 / 32, 1 / 32], abs=0.03)


def test_scenes_with_a_wrong_kernel_are_softer(batch_of):
    exact, inexact = (batch_of(32, crop=48, kernel_size=[5, 5], inexact=each) for each in (0, 1))
    assert roughness(inexact.sharp) < 0.8 * roughness(exact.sharp)


def test_a_wrong_kernel_leaves_the_path_and_keeps_the_light():
    line = torch.zeros(31, 31)
    line[15, 2:-2] = 1 / 27
    blurs = torch.stack([camera.true_and_given(line)[0] for _ in range(40)])
    assert blurs.min() >= 0
    torch.testing.assert_close(blurs.sum((1, 2)), torch.ones(40))
    end = blurs[:, :, -8:].sum(2)
    heights = end @ torch.arange(31.0) / end.sum(1)
    assert 0.1 < heights.std() < 0.6


@pytest.mark.parametrize(("smoothing", "least", "most"), [(0, 1.95, 2.05), (0.7, 1.0, 1.7)])
def test_smoothed_grain_keeps_its_variance(smoothing, least, most):
    image = camera.blurred(sharp_cat(), KERNEL)[0]
    grains = [camera.grain(image, smoothing=smoothing, photons=True) for _ in range(20)]
    assert torch.stack(grains).var().item() == pytest.approx(1, abs=0.05)
    assert least < roughness(torch.stack(grains)) < most
