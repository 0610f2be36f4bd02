"""Blur and the wavelets in three dimensions, against SciPy and PyWavelets."""

import numpy as np
import pytest
import pywt
import torch
from scipy import ndimage, signal

from tests.boundaries import SCIPY_MODES
from tests.catalogue import dense, rand, randn
from torchdr import DR1, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.testing import check_adjoint


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.parametrize("method", ["auto", "separable", "direct", "fft"])
@pytest.mark.parametrize("taps", [(3, 2, 4), (4, 5, 6), (1, 3, 1)])
def test_blur_equals_scipy_and_keeps_the_contract(boundary, method, taps):
    x, kernel = randn(1, 2, 4, 5, 6), randn(2, *taps)
    if method == "separable":
        kernel = torch.einsum("cd,ch,cw->cdhw", *(randn(2, count) for count in taps))
    blur = op.Blur(kernel, boundary, method, dims=3)
    for found, volume, psf in zip(blur(x)[0], x[0], kernel, strict=True):
        if mode := SCIPY_MODES[boundary]:
            np.testing.assert_allclose(found, ndimage.convolve(volume, psf, mode=mode), atol=1e-11)
        else:
            np.testing.assert_allclose(found, signal.convolve(volume, psf, "valid"), atol=1e-11)
    check_adjoint(blur, x.shape)
    matrix = dense(blur.prepare(x), x.shape)
    assert torch.linalg.matrix_norm(matrix, 2) <= blur.norm_bound(x.shape) * (1 + 1e-12)
    if blur.solves_normal_equations:
        p = blur.factorise(x).solve_normal(x, torch.tensor(0.3).double())
        torch.testing.assert_close(p + 0.3 * blur.gram(p), x)


@pytest.mark.parametrize(
    ("operator", "name"), [(op.Haar(2, dims=3), "haar"), (op.Wavelet("db2", 2, dims=3), "db2")]
)
def test_wavelets_equal_pywavelets_and_are_orthogonal_at_any_size(operator, name):
    x, odd = randn(1, 1, 12, 16, 20), randn(2, 1, 5, 1, 7)
    bands = pywt.wavedecn(x[0, 0].numpy(), name, "periodization", 2)
    np.testing.assert_allclose(operator(x)[0, 0], pywt.coeffs_to_array(bands)[0], atol=1e-12)
    check_adjoint(operator, odd.shape)
    torch.testing.assert_close(operator.adjoint(operator(odd), odd.shape), odd)


def test_the_engine_leaves_them_to_tensor_ops():
    b, psf = rand(1, 1, 6, 7, 8), kernels.gaussian(3, (1.0, 0.7, 0.7))
    terms = [
        Term(fn.SquaredL2(), op.Blur(psf, dims=3), offset=b),
        Term(fn.L1(0.01), op.Haar(2, dims=3)),
        Term(fn.L21(0.01), op.Gradient(3)),
    ]
    found, expected = (
        DR1(tol=0, max_iter=9, fused=f)(Problem(None, terms), b) for f in (None, False)
    )
    assert found.form == "mixed"
    torch.testing.assert_close(found.x, expected.x)


def test_the_wrong_number_of_dimensions_is_named():
    with pytest.raises(ValueError, match=r"volumes of shape \(B, C, D, H, W\)"):
        op.Blur(rand(3, 3, 3), dims=3)(rand(1, 4, 5, 6))
    with pytest.raises(ValueError, match=r"\(d, h, w\)"):
        op.Blur(rand(3, 3), dims=3)
