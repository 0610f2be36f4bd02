import math
import pickle

import pytest
import torch

from tests.catalogue import complex_randn, rand
from tests.operators.test_radon import error
from torchdr import estimate_coils
from torchdr import operators as op
from torchdr.operators.scanners import gridding


def random_points(*shape):
    return math.pi * (2 * rand(*shape) - 1)


def by_the_sum(points, x):
    pixels = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in x.shape[2:]))
    waves = (-1j * (pixels.double().view(len(pixels), -1) @ points.mT)).exp()
    return x.flatten(2) @ waves / len(pixels) ** 0.5


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(("dtype", "leeway"), [(torch.cfloat, 2e-4), (torch.cdouble, 1e-9)])
@pytest.mark.parametrize("sides", [(37,), (1, 2), (16, 21), (6, 7, 8)], ids=str)
def test_it_equals_the_sum_that_defines_it(sides, dtype, leeway, is_stored, monkeypatch):
    if not is_stored:
        monkeypatch.setattr(gridding, "_MOST_ENTRIES", 0)
        monkeypatch.setattr(gridding, "_CHUNK", 2**14)
    x = complex_randn(2, 3, *sides)
    for points in (random_points(90, len(sides)), random_points(2, 90, len(sides))):
        transform = op.NUFFT(points)
        y = transform(x.to(dtype))
        assert y.dtype == dtype
        assert error(y, by_the_sum(points, x)) < leeway
        assert error(transform.gram(x.to(dtype)), transform.adjoint(y, x.shape)) < 2 * leeway


def test_on_a_full_grid_it_is_the_centred_fft():
    x = complex_randn(1, 1, 6, 5)
    lines = [2 * math.pi * (torch.arange(n).double() - n // 2) / n for n in (6, 5)]
    found = op.NUFFT(torch.cartesian_prod(*lines))(x)
    torch.testing.assert_close(found.view_as(x), op.Fourier(centred=True)(x))


def test_gradients_reach_the_image_and_the_points():
    x, points = complex_randn(1, 2, 4, 5).requires_grad_(), random_points(7, 2)
    fixed = op.NUFFT(points)
    assert torch.autograd.gradgradcheck(lambda x: fixed.adjoint(fixed(x), x.shape), x)
    points = points.clone().requires_grad_()
    found, expected = (
        torch.autograd.grad(y.abs().sum(), (x, points))
        for y in (op.NUFFT(points)(x), by_the_sum(points, x))
    )
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


def test_points_that_change_are_noticed_and_no_table_is_pickled():
    transform, x = op.NUFFT(random_points(200, 2)), complex_randn(1, 1, 8, 8)
    size = len(pickle.dumps(transform))
    transform.gram(x)
    transform.points *= 0.5
    torch.testing.assert_close(transform(x), by_the_sum(transform.points, x))
    assert len(pickle.dumps(transform)) < 1.1 * size


def test_bad_points_are_named():
    with pytest.warns(UserWarning, match="radians a pixel"):
        op.NUFFT(64 * rand(9, 2))
    with pytest.raises(ValueError, match=r"must be \(M, d\)"):
        op.NUFFT(rand(2, 90))
    with pytest.raises(ValueError, match="3 more dimensions"):
        op.NUFFT(rand(9, 3))(rand(1, 1, 4, 4))
    with pytest.raises(ValueError, match=r"gives \(1, 1, 9\)"):
        op.NUFFT(rand(9, 2)).adjoint(rand(1, 9, 1), (1, 1, 4, 4))


def scanned(sides=(48, 41)):
    """The coils' maps, an ellipse with some texture, and its k-space."""
    places = torch.linspace(-1, 1, sides[0])[:, None] + 1j * torch.linspace(-1, 1, sides[1])
    maps = 1 / (2 * (1j * torch.arange(6.0)).exp()[:, None, None] - places)
    maps, x = maps / maps.norm(dim=0), (places.abs() < 0.6) * (1 + 0.3 * torch.rand(sides))
    return maps, x > 0, op.Fourier(centred=True)((maps * x)[None])


@pytest.mark.parametrize("middle", [12, 24])
@pytest.mark.parametrize("gain", [1e-9, 1e6])
def test_the_coils_are_found_up_to_a_phase(middle, gain):
    maps, inside, kspace = scanned()
    measured = ((torch.arange(41) - 19.6).abs() < middle / 2) | (torch.arange(41) % 3 == 0)
    found = estimate_coils(gain * measured * (kspace + 1e-3 * torch.randn_like(kspace)))[0]
    assert (found * maps.conj()).sum(0).abs()[inside].min() > 0.995
    assert found.diff().abs()[:, inside[:, 1:]].max() < 0.1


def test_each_sample_has_its_own_maps_and_empty_space_has_none():
    kspace = scanned()[2]
    found = estimate_coils(torch.cat([kspace, kspace.flip(1)]))
    torch.testing.assert_close(found[0].abs(), found[1].flip(0).abs(), atol=1e-3, rtol=0)
    assert not found[..., :2, :2].any()
    torch.testing.assert_close(estimate_coils(kspace, crop=0).norm(dim=1), torch.ones(1, 48, 41))


def test_k_space_with_no_middle_is_refused():
    kspace = scanned()[2]
    for bad in (kspace * (torch.arange(41) % 2), 0 * kspace):
        with pytest.raises(ValueError, match=r"sample 1 .* no measured middle"):
            estimate_coils(torch.cat([kspace, bad]))
    with pytest.raises(ValueError, match="must be complex"):
        estimate_coils(kspace.abs())
