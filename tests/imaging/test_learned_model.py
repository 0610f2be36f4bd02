"""How the packaged model for photographs allows for a kernel's error."""

import pytest
import torch

from tests.pictures import KERNEL, blurred_cat, score, sharp_cat
from torchdr import deblur, kernels
from torchdr import operators as op
from torchdr.imaging.canvas import Canvas
from torchdr.imaging.measure.scene import measure
from torchdr.imaging.models import tuned_photo_network
from torchdr.imaging.models.tuned_photo_network import _error_spectrum
from torchdr.training import camera


def expected_errors(image, noise=None):
    kernel, given = KERNEL[None, None], None if noise is None else torch.tensor([noise])
    return _error_spectrum(measure(image, kernel, given, None), Canvas(image, kernel))[0, 0]


def test_a_wrong_kernel_s_error_falls_with_the_frequency_as_is_expected_of_it():
    sharp, power = sharp_cat(138)[None, 1:2], 0
    fade = torch.outer(*[torch.hann_window(128)] * 2)
    for _ in range(20):
        true, given = (op.Blur(each, "valid")(sharp) for each in camera.true_and_given(KERNEL))
        power += torch.fft.rfft2((true - given)[0, 0] * fade).abs().square()

    def fall(spectrum):
        """From a period of about 8 pixels to one of about 3."""
        unit = len(spectrum) // 16
        return spectrum[:unit, unit : 3 * unit].mean() / spectrum[:unit, 5 * unit : 7 * unit].mean()

    # The real error falls faster still, since a lens has softened the scene.
    assert 3 < fall(expected_errors(given) - 1) < fall(power)


@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_the_allowance_fades_in_heavy_noise_and_for_data_that_is_said_to_be_exact(noise):
    assert expected_errors(blurred_cat()[0][None], noise).max() < 1.05


@pytest.mark.parametrize("radius", [3.8, 4.0])
def test_the_allowance_helps_under_a_wrong_kernel(monkeypatch, radius):
    observed, sharp = blurred_cat(0.0, kernel=kernels.disk(3.5))
    allowed = score(deblur(observed, kernels.disk(radius), "learned"), sharp)
    monkeypatch.setattr(tuned_photo_network, "_error_spectrum", lambda *_: 1)
    assert allowed > score(deblur(observed, kernels.disk(radius), "learned"), sharp) + 0.1
