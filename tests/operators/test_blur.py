import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from tests.boundaries import SCIPY_MODES
from tests.catalogue import dense, rand, randn
from torchdr import kernels
from torchdr import operators as op
from torchdr.testing import check_adjoint

every_boundary = pytest.mark.parametrize("boundary", SCIPY_MODES)


def by_scipy(image, kernel, boundary):
    if boundary == "valid":
        return signal.convolve2d(image, kernel, "valid")
    return ndimage.convolve(image, kernel, mode=SCIPY_MODES[boundary])


@every_boundary
@pytest.mark.parametrize("method", ["direct", "separable", "fft"])
@pytest.mark.parametrize("size", [(4, 4), (5, 6), (1, 3), (9, 9), (17, 2)])
def test_equals_scipy_and_has_the_exact_adjoint(boundary, method, size, device):
    kernel = randn(size[0], 1) * randn(size[1]) if method == "separable" else randn(*size)
    x, blur = randn(1, 1, 17, 19), op.Blur(kernel, boundary, method).to(device)
    expected = by_scipy(x[0, 0].numpy(), kernel.numpy(), boundary)
    for form in (blur, blur.prepare(x.to(device))):
        np.testing.assert_allclose(form(x.to(device))[0, 0].cpu(), expected, atol=1e-11)
        check_adjoint(form, x.shape, device=device)


@every_boundary
@pytest.mark.parametrize("size", [(3, 3), (6, 5), (9, 4)])
def test_a_symmetric_kernel_has_the_exact_adjoint(boundary, size):
    rows, columns = (profile + profile.flip(0) for profile in map(rand, size))
    check_adjoint(op.Blur(rows[:, None] * columns, boundary), (2, 1, 9, 11))


@every_boundary
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("size", "image"), [((9, 9), (150, 83)), ((4, 7), (72, 129)), ((33, 1), (230, 5))]
)
def test_separable_blurs_for_each_sample(boundary, symmetric, size, image):
    kernel, x = randn(2, 1, size[0], 1) * randn(2, 1, 1, size[1]), randn(2, 3, *image)
    if symmetric:
        kernel = kernel + kernel.flip(-1)
        kernel = kernel + kernel.flip(-2)
    blur = op.Blur(kernel, boundary, "separable").prepare(x)
    y = blur(x)
    for sample, channel in np.ndindex(2, 3):
        expected = by_scipy(x[sample, channel].numpy(), kernel[sample, 0].numpy(), boundary)
        np.testing.assert_allclose(y[sample, channel], expected, atol=1e-11)
    by_autograd = torch.func.vjp(blur, x)[1](y)[0]
    torch.testing.assert_close(blur.adjoint(y, x.shape), by_autograd)
    torch.testing.assert_close(blur.gram(x), by_autograd)


def test_a_prepared_blur_takes_other_sizes_and_every_kind_of_derivative():
    blur, x = op.Blur(kernels.gaussian(5, 1.0, dtype=torch.float64)), randn(1, 1, 40, 30)
    ready = blur.prepare(x)
    torch.testing.assert_close(ready.gram(x[..., :3, :]), blur.gram(x[..., :3, :]))
    torch.testing.assert_close(torch.vmap(ready)(x[None])[0], blur(x))
    torch.testing.assert_close(torch.func.jvp(ready, (x,), (2 * x,))[1], 2 * blur(x))


@pytest.mark.parametrize("shape", [(3, 3, 4), (2, 1, 7, 7), (2, 3, 3, 4)])
def test_kernels_per_channel_and_per_sample(shape):
    kernel, x = rand(*shape), randn(2, 3, 11, 12)
    each, y = kernel.expand(2, 3, -1, -1), op.Blur(kernel)(x)
    for index in np.ndindex(2, 3):
        expected = by_scipy(x[index].numpy(), each[index].numpy(), "symmetric")
        np.testing.assert_allclose(y[index], expected, atol=1e-11)


@every_boundary
@pytest.mark.parametrize("tap", [(0, 0), (4, 1), (2, 3)])
def test_the_norm_bound_holds_for_an_off_centre_impulse(boundary, tap):
    kernel = torch.zeros(5, 4, dtype=torch.float64)
    kernel[tap] = 1
    blur, shape = op.Blur(kernel, boundary), (1, 1, 7, 12)
    norm = torch.linalg.matrix_norm(dense(blur, shape), 2)
    assert blur.norm_bound(shape).item() == pytest.approx(norm.item())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision(dtype):
    blur, x = op.Blur(kernels.disk(4)), torch.rand(1, 1, 17, 19).to(dtype)
    torch.testing.assert_close(blur(x), blur(x.float()).to(dtype))
    with torch.autocast("cpu", torch.bfloat16):
        inside = blur(x.float())
    assert torch.equal(inside, blur(x.float()))


@pytest.mark.parametrize("size", [3, 7])
def test_gradients_reach_the_kernel(size):
    kernel = kernels.gaussian(size, 1.0, dtype=torch.float64).requires_grad_()
    x = randn(1, 1, 8, 8)
    assert torch.autograd.gradcheck(lambda k: op.Blur(k).gram(x), kernel, fast_mode=True)


def test_a_changed_kernel_is_seen():
    blur, x = op.Blur(kernels.disk(4)), torch.rand(1, 1, 12, 12)
    before = blur(x)
    blur.kernel.data.mul_(2)
    torch.testing.assert_close(blur(x), 2 * before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: op.Blur(torch.zeros(3, 3)), "kernel is all zero"),
        (lambda: op.Blur(torch.full((3, 3), torch.nan)), "kernel contains NaN"),
        (lambda: op.Blur(torch.ones(3)), "kernel must have shape"),
        (lambda: op.Blur(torch.ones(3, 3), "mirror"), "boundary must be one of"),
        (lambda: op.Blur(torch.ones(9, 9), "valid")(torch.ones(1, 1, 8, 8)), "too large"),
        (lambda: op.Blur(torch.ones(9, 9), "reflect")(torch.ones(1, 1, 4, 4)), "too large"),
        (lambda: op.Blur(torch.ones(2, 3, 3))(torch.ones(1, 3, 8, 8)), "does not match"),
        (lambda: op.Blur(torch.ones(3, 3))(torch.ones(8, 8)), r"\(B, C, H, W\)"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
