"""Pixels that are not data, whether a mask names them or they are found."""

import warnings

import pytest
import torch
from torch.nn.functional import pad
from torchvision.transforms.v2.functional import InterpolationMode, rotate

from tests.pictures import KERNEL, blurred_cat
from tests.released.stored import HERE
from torchdr import deblur, kernels
from torchdr import operators as op
from torchdr.imaging.measure.masks import filled, without_padding
from torchdr.imaging.measure.noise import estimate_noise

GAUSSIAN = kernels.gaussian(11, 1.6)
OBSERVED, SHARP = blurred_cat(kernel=GAUSSIAN)
ROWS, COLUMNS = torch.arange(86)[:, None], torch.arange(86)
MASKS = {
    "blocks": (ROWS // 29 + COLUMNS // 29) % 3 > 0,
    "slanted": (ROWS + COLUMNS - 85).abs() < 39,
    "scattered": torch.rand(86, 86, generator=torch.Generator().manual_seed(0)) > 0.3,
}


def error(result, seen):
    return 10 * (result - SHARP)[:, seen].square().mean().log10()


@pytest.mark.parametrize("model", ["tv", "poisson", "paper", "learned"])
@pytest.mark.parametrize("name", MASKS)
def test_the_rest_is_restored_whatever_the_masked_pixels_hold(name, model):
    seen = MASKS[name]
    first, second = (
        deblur(OBSERVED.where(seen, value), GAUSSIAN, model, mask=seen)
        for value in (torch.nan, -9e9)
    )
    assert torch.equal(first, second)
    assert error(first, seen) < error(deblur(OBSERVED, GAUSSIAN, model), seen) + 1


@pytest.mark.parametrize(
    "options", [{"tile": 100}, {"model": HERE / "run.safetensors"}, {"kernel": None}]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tiles_old_networks_and_an_unknown_kernel(options):
    image, seen = OBSERVED.repeat(1, 1, 4 if "tile" in options else 1), MASKS["blocks"]
    seen = seen.repeat(1, image.shape[2] // 86)
    options = {"kernel": GAUSSIAN} | options
    first, second = (deblur(image.where(seen, v), mask=seen, **options) for v in (torch.inf, 0.0))
    assert torch.equal(first, second)


def test_a_volume_a_mask_for_each_channel_and_a_batch():
    stack, psf = torch.poisson(torch.full((2, 2, 8, 20, 20), 50.0)), kernels.gaussian(3, (1, 1, 1))
    seen = torch.rand(stack.shape) > 0.2
    seen[0] = True
    found = deblur(stack.where(seen, 1e9), psf, "poisson", dims=3, mask=seen)
    assert (found - 50).square().mean().sqrt() < 5
    torch.testing.assert_close(
        found[0], deblur(stack[0], psf, "poisson", dims=3), atol=0.01, rtol=0
    )


@pytest.mark.parametrize("name", MASKS)
def test_the_noise_is_read_from_the_seen_pixels(name):
    image, seen = blurred_cat(0.03, kernel=GAUSSIAN)[0][None], MASKS[name].expand(1, 3, -1, -1)
    found = estimate_noise(filled(image, seen), GAUSSIAN[None, None], seen=seen)
    assert found.item() == pytest.approx(0.03, rel=0.12)


def test_gradients_reach_only_seen_pixels():
    image, seen = OBSERVED[:1, :20, :20].double().requires_grad_(), MASKS["scattered"][:20, :20]
    deblur(image, GAUSSIAN, mask=seen, noise=0.01, differentiable=True).var().backward()
    assert torch.equal(image.grad[0] != 0, seen)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (torch.ones(5, 5), "mask has shape"),
        (torch.rand(86, 86), "only 0 and 1"),
        (torch.zeros(86, 86), "no pixel"),
    ],
)
def test_a_bad_mask(mask, message):
    with pytest.raises(ValueError, match=message):
        deblur(OBSERVED, GAUSSIAN, mask=mask)


@pytest.mark.parametrize(
    ("widths", "value"), [((9, 9, 9, 9), 0), ((0, 0, 20, 20), 1), ((1, 0, 0, 0), 0.9)]
)
def test_padding_is_found_told_and_left(widths, value):
    framed, inside = pad(OBSERVED, widths, value=value), [-each for each in widths]
    with pytest.warns(UserWarning, match="taken for padding"):
        result = deblur(framed, GAUSSIAN)
    assert torch.equal(result, pad(pad(result, inside), widths, value=value))
    everywhere = torch.ones(86, 86, dtype=torch.bool)
    assert (
        error(pad(result, inside), everywhere) < error(deblur(OBSERVED, GAUSSIAN), everywhere) + 0.3
    )
    with warnings.catch_warnings(action="error"):
        assert not torch.equal(deblur(framed, GAUSSIAN, mask=False), result)


@pytest.mark.parametrize("mode", [InterpolationMode.NEAREST, InterpolationMode.BILINEAR])
def test_the_corners_of_a_turned_image(mode):
    turned, share = (rotate(each, 20, mode)[None] for each in (OBSERVED, torch.ones(1, 86, 86)))
    seen = without_padding(turned, GAUSSIAN[None, None], None)
    assert not seen[share < 0.99].any()
    assert seen.float().mean() > share.mean() - 0.08


@pytest.mark.parametrize("kernel", [GAUSSIAN, KERNEL, kernels.disk(2), kernels.motion(9)])
@pytest.mark.parametrize("noise", [0, 0.004])
@pytest.mark.parametrize("background", [-0.01, 0, 1.5, 3])
def test_a_truly_dark_or_blown_background_is_data(background, noise, kernel):
    blurred = op.Blur(kernel)(pad(SHARP, (20,) * 4, value=background)[None])
    image = (255 * (blurred + noise * torch.randn_like(blurred)).clamp(0, 1)).round() / 255
    assert without_padding(image, kernel[None, None], None) is None
