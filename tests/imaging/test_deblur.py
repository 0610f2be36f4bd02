import numpy as np
import pytest
import torch
from skimage import data, restoration

from tests.pictures import KERNEL, blurred_cat, score, sharp_cat
from torchdr import deblur, kernels
from torchdr import operators as op
from torchdr.imaging.simulate import simulate

every_model = pytest.mark.parametrize("model", ["tv", "paper", "poisson", "learned"])


@every_model
def test_it_beats_richardson_lucy(model, device):
    observed, sharp = blurred_cat()
    padded = np.pad(observed.numpy(), ((0, 0), (20, 20), (20, 20)), "edge")
    theirs = np.stack([restoration.richardson_lucy(each, KERNEL.numpy(), 15) for each in padded])
    ours = deblur(observed.to(device), KERNEL, model)
    assert ours.device.type == device.type
    assert score(ours.cpu(), sharp) > score(torch.tensor(theirs[:, 20:-20, 20:-20]), sharp)


@pytest.mark.parametrize("model", ["tv", "learned"])
@pytest.mark.parametrize("shape", [(20, 23), (1, 20, 23), (4, 20, 23), (2, 3, 20, 23), (9, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_shape_and_dtype_are_kept_and_the_input_is_untouched(shape, dtype, model):
    image = torch.rand(shape).to(dtype)
    copy, result = image.clone(), deblur(image, KERNEL, model, 0.02)
    assert (result.shape, result.dtype) == (shape, dtype)
    assert torch.equal(image, copy)


@pytest.mark.parametrize("model", ["tv", "paper", "learned"])
def test_the_border_does_not_ring(model):
    ramp = torch.linspace(0.1, 0.9, 80).expand(1, 80, 80)
    observed, sharp = simulate(ramp, kernels.motion(15, 20), 0.004)
    error = deblur(observed, kernels.motion(15, 20), model) - sharp
    periodic = restoration.wiener(observed[0].numpy(), kernels.motion(15, 20).numpy(), 0.01)
    assert error.abs().max() < np.abs(periodic - sharp[0].numpy()).max() / 8


@every_model
def test_an_even_kernel_has_the_centre_of_blur(model):
    kernel = KERNEL[1:, :-1] / KERNEL[1:, :-1].sum()
    observed, sharp = blurred_cat(0.004, 64, kernel=kernel)
    result = deblur(observed, kernel, model)
    shifted = [result.roll(shift, dim) for shift in (1, -1) for dim in (1, 2)]
    inner = (..., slice(2, -2), slice(2, -2))
    assert all(
        score(result[inner], sharp[inner]) > score(x[inner], sharp[inner]) + 2 for x in shifted
    )


@every_model
@pytest.mark.parametrize("scale", [1 / 16, 1000])
def test_units_do_not_matter(model, scale):
    observed = blurred_cat(side=48)[0]
    expected = deblur(observed, KERNEL, model, bounds=(-9, 9))
    found = deblur(scale * observed, 7 * KERNEL, model, bounds=(-9 * scale, 9 * scale)) / scale
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@every_model
def test_an_image_comes_out_the_same_in_any_batch(model):
    images = torch.stack([blurred_cat(0.005, 48)[0], blurred_cat(0.04, 48, 20)[0]])
    each_kernel = torch.stack([KERNEL, KERNEL.T])[:, None]
    for image, kernel, found in zip(
        images, each_kernel, deblur(images, each_kernel, model), strict=True
    ):
        torch.testing.assert_close(found, deblur(image, kernel, model), atol=0.2 / 255, rtol=0)


@every_model
@pytest.mark.parametrize("level", [0.0, 0.4])
def test_a_constant_image_stays_constant(model, level):
    image = torch.full((24, 24), level)
    torch.testing.assert_close(deblur(image, KERNEL, model), image, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("model", "side", "tile"), [("tv", 1024, 400), ("learned", 384, 200)])
def test_tiles_agree_with_the_whole(model, side, tile):
    scene = torch.tensor(np.tile(data.camera(), (3, 3))[: side + 10, : side + 10]) / 255
    observed = simulate(scene[None], KERNEL, 0.01)[0]
    tiled, whole = (deblur(observed, KERNEL, model, tile=each) for each in (tile, side))
    assert 50 < score(tiled, whole) < float("inf")


def test_the_paper_model_stands_outliers():
    observed, sharp = blurred_cat()
    spoilt = torch.where(
        torch.rand_like(observed) < 0.03, torch.rand_like(observed).round(), observed
    )
    robust = score(deblur(spoilt, KERNEL, "paper"), sharp)
    assert robust > score(deblur(spoilt, KERNEL), sharp) + 2
    assert robust > score(observed, sharp) + 2


def test_the_poisson_model_restores_counts():
    scene = 40 * sharp_cat()
    counts, sharp = torch.poisson(op.Blur(KERNEL, "valid")(scene[None])[0]), scene[:, 5:-5, 5:-5]
    assert score(deblur(counts, KERNEL, "poisson"), sharp) > score(counts, sharp) + 6


def test_noise_and_weight_override_the_estimate():
    observed = blurred_cat()[0]
    results = [deblur(observed, KERNEL, **o) for o in ({}, {"noise": 0.05}, {"weight": 0.1})]
    roughness = [op.Gradient()(each).abs().mean() for each in results]
    assert roughness[0] > roughness[1] > roughness[2]


def test_the_learned_model_beats_tv_and_warns_outside_its_range():
    observed, sharp = blurred_cat(0.02)
    assert score(deblur(observed, KERNEL, "learned"), sharp) > score(
        deblur(observed, KERNEL), sharp
    )
    with pytest.warns(UserWarning, match=r"trained for 0\.3 to 25"):
        deblur(blurred_cat(0.2)[0], KERNEL, "learned")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"image": torch.full((9, 9), torch.nan)}, ValueError, "image contains NaN"),
        ({"image": torch.ones(0, 9)}, ValueError, "image is empty"),
        ({"image": torch.ones(9, 9, dtype=torch.uint8)}, TypeError, "image must be a real float"),
        ({"image": np.ones((9, 9))}, TypeError, "image must be a torch.Tensor"),
        ({"image": torch.ones(9)}, ValueError, r"image must be \(H, W\)"),
        ({"image": torch.ones(9, 9, 3)}, ValueError, "channels last"),
        ({"image": -torch.ones(9, 9), "model": "poisson"}, ValueError, "negative values"),
        ({"kernel": torch.zeros(3, 3)}, ValueError, "kernel is all zero"),
        ({"kernel": -torch.ones(3, 3)}, ValueError, "positive sum"),
        ({"kernel": torch.ones(2, 3, 3)}, ValueError, "kernel.*does not match"),
        ({"model": "wiener"}, ValueError, "model must be"),
        ({"noise": -1}, ValueError, "noise must not be negative"),
        ({"weight": 1, "model": "learned"}, ValueError, "takes no weight"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        deblur(**{"image": torch.rand(9, 9), "kernel": torch.ones(3, 3)} | arguments)
