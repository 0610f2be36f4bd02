"""Gradients, sums of operators and convolutions, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.catalogue import dense, randn
from torchdr import operators as op
from torchdr.testing import check_adjoint

PADDING = {"symmetric": "edge", "replicate": "edge", "circular": "wrap", "zero": "constant"}


def slopes(x, axis, spacing=1.0, boundary="symmetric"):
    widths = [(0, int(dim == axis % x.ndim)) for dim in range(x.ndim)]
    return np.diff(np.pad(x, widths, PADDING[boundary]), axis=axis) / spacing


@pytest.mark.parametrize("boundary", PADDING)
@pytest.mark.parametrize("shape", [(2, 1, 4, 2, 5), (1, 2, 1, 3, 2)])
def test_a_gradient_and_its_exact_norm(shape, boundary):
    x, gradient = randn(*shape), op.Gradient(axes=(4, 2), spacing=(2.0, 0.5), boundary=boundary)
    expected = np.stack([slopes(x.numpy(), 4, 2, boundary), slopes(x.numpy(), 2, 0.5, boundary)], 1)
    np.testing.assert_allclose(gradient(x), expected)
    check_adjoint(gradient, shape)
    norm = torch.linalg.matrix_norm(dense(gradient, shape), 2)
    torch.testing.assert_close(gradient.norm_bound(shape), norm)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_the_symmetric_gradient_has_the_frobenius_norm(dims):
    w = randn(2, dims, 2, *(3, 4, 5)[:dims])
    jacobian = np.stack([slopes(w.numpy(), axis) for axis in range(-dims, 0)], 1)
    expected = np.linalg.norm(jacobian + jacobian.swapaxes(1, 2), axis=(1, 2)) / 2
    np.testing.assert_allclose(op.SymmetricGradient(dims)(w).norm(dim=1), expected)
    check_adjoint(op.SymmetricGradient(dims), w.shape)


def test_sums_and_differences():
    a, b = randn(2, 3, 4)
    first, second = op.Matrix(a), op.Matrix(b)
    for operator, matrix in ((-first, -a), (first + second, a + b), (first - second, a - b)):
        torch.testing.assert_close(dense(operator, (1, 4)), matrix)
        check_adjoint(operator, (1, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: op.Gradient(axes=(0, 1))(x), "after the batch"),
        (lambda x: op.Gradient(axes=(2, -1))(x), "different dimensions"),
        (lambda x: op.Gradient(spacing=(1, 2, 3)), "one for each of 2 axes"),
        (lambda x: op.Gradient(spacing=0), "must be positive"),
        (lambda x: op.Gradient(boundary="wrap"), "boundary must be one of"),
        (lambda x: op.SymmetricGradient()(x), "2 components in dimension 1"),
        (lambda x: (op.Gradient() + op.Identity())(x), "results have one shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(randn(1, 3, 4))


@pytest.mark.parametrize("taps", [(2, 3), (8, 7)], ids=["patches", "fft"])
@pytest.mark.parametrize(
    ("boundary", "mode"), [("circular", "wrap"), ("symmetric", "reflect"), ("zero", "constant")]
)
def test_a_convolution_by_either_method(boundary, mode, taps):
    x, filters = randn(1, 3, 9, 11), randn(2, 3, *taps)
    operator = op.Convolution(filters, boundary)
    expected = [
        sum(ndimage.convolve(a, k, mode=mode) for a, k in zip(x[0], bank, strict=True))
        for bank in filters
    ]
    for each in (operator, operator.prepare(x)):
        np.testing.assert_allclose(each(x)[0], expected, atol=1e-12)
        check_adjoint(each, x.shape)


@pytest.mark.parametrize("size", [3, 200, 3000])
@pytest.mark.parametrize("gain", [1e-12, 1, 1e12])
def test_the_quick_norm_lies_just_above_the_true_one(gain, size):
    matrix = gain * torch.randn(150, size)
    found = op.FromCallable(lambda x: x @ matrix.T).quick_norm_for(torch.zeros(1, size))
    assert 1 <= found / torch.linalg.matrix_norm(matrix.double(), 2) <= 1.051
