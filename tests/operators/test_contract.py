import warnings

import numpy as np
import pytest
import pywt
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.catalogue import COMPLEX_OPERATORS, OPERATORS, SHAPE, dense, rand, randn
from torchdr import operators as op
from torchdr.testing import check_adjoint

every_operator = pytest.mark.parametrize("name", OPERATORS)


def test_every_exported_class_has_a_case():
    covered = {
        type(build()).__name__ for build in (*OPERATORS.values(), *COMPLEX_OPERATORS.values())
    }
    assert covered == set(op.__all__) - {"LinearOperator"} | {"Sum", "VaryingBlur"}


@every_operator
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adjoint(name, dtype, device):
    check_adjoint(OPERATORS[name]().to(device), SHAPE, dtype=dtype, device=device)


@every_operator
def test_against_the_dense_matrix(name):
    operator, x = OPERATORS[name](), randn(*SHAPE)
    matrix, y = dense(operator, SHAPE), torch.randn_like(operator(x))
    for each in (operator, operator.prepare(x)):
        torch.testing.assert_close(each(x).flatten(), matrix @ x.flatten())
        torch.testing.assert_close(each.adjoint(y, SHAPE).flatten(), matrix.T @ y.flatten())
        torch.testing.assert_close(each.gram(x).flatten(), matrix.T @ matrix @ x.flatten())
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert norm * (1 - 1e-12) <= operator.norm_bound(SHAPE).max() <= 3 * norm
    if operator.solves_normal_equations:
        p = operator.factorise(x).solve_normal(x, torch.tensor(0.3, dtype=x.dtype))
        torch.testing.assert_close(p + 0.3 * operator.gram(p), x)


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (2, 2), (17, 19), (16, 24), (7, 32)])
@pytest.mark.parametrize("operator", [op.Haar(), op.Wavelet("sym4", 3)], ids=["haar", "sym4"])
def test_wavelets_are_orthogonal_at_any_size(operator, size):
    x = randn(2, 1, *size)
    check_adjoint(operator, x.shape)
    torch.testing.assert_close(operator.adjoint(operator(x), x.shape), x)


@pytest.mark.parametrize(
    ("operator", "name"), [(op.Haar(2), "haar"), (op.Wavelet("db4", 2), "db4")]
)
def test_wavelets_equal_pywavelets(operator, name):
    x = randn(1, 1, 32, 48)
    bands = pywt.wavedec2(x[0, 0].numpy(), name, "periodization", 2)
    np.testing.assert_allclose(operator(x)[0, 0], pywt.coeffs_to_array(bands)[0], atol=1e-12)


@pytest.mark.parametrize("size", [(1, 4), (2, 2), (6, 7)])
def test_gradient_equals_numpy_and_has_its_exact_norm(size):
    x, gradient = randn(1, 1, *size), op.Gradient()
    image = x[0, 0].numpy()
    down, across = np.diff(image, 1, 0, append=image[-1:]), np.diff(image, append=image[:, -1:])
    np.testing.assert_allclose(gradient(x)[0, :, 0], [down, across])
    norm = torch.linalg.matrix_norm(dense(gradient, x.shape), 2)
    torch.testing.assert_close(gradient.norm_bound(x.shape), norm)


def test_an_estimated_norm_is_not_below_the_true_one_and_a_given_one_is_kept():
    weights = torch.linspace(0.01, 1, 900)
    assert 1 <= op.FromCallable(lambda x: weights * x).norm_bound((1, 900)) <= 1.05
    assert op.FromCallable(lambda x: weights * x, norm=7).norm_bound((1, 900)) == 7


def test_a_large_sparse_matrix_has_a_true_bound():
    matrix = randn(600, 2000) * (rand(600, 2000) < 0.002)
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert norm <= op.Matrix(matrix.to_sparse()).norm_bound((1, 2000)) <= 1.5 * norm


def test_check_adjoint_rejects_a_wrong_adjoint_and_a_low_norm():
    with pytest.raises(AssertionError, match="is not"):
        check_adjoint(op.FromCallable(lambda x: x.roll(1, 1), adjoint=lambda y: y), (2, 9))
    with pytest.raises(AssertionError, match="below the norm"):
        check_adjoint(op.FromCallable(lambda x: 2 * x, norm=1), (2, 9))


@pytest.mark.parametrize("wavelet", [op.Haar(1), op.Wavelet("db2", 1)])
@pytest.mark.parametrize("side", [3, 4])
def test_wavelets_refuse_integers(wavelet, side):
    x = torch.ones(1, side, side, dtype=torch.uint8)
    for transform in (wavelet, lambda y: wavelet.adjoint(y, y.shape)):
        with pytest.raises(TypeError, match=r"floating-point images, not torch\.uint8"):
            transform(x)


class Smoothing(op.LinearOperator):
    """A user's operator, with a convolution that autocast would take over."""

    def forward(self, x):
        return torch.nn.functional.conv2d(x, torch.linspace(0, 1, 36).view(2, 2, 3, 3), padding=1)


UNDER_AUTOCAST = OPERATORS | {
    "a subclass": Smoothing,
    "a callable": lambda: op.FromCallable(lambda x: x @ torch.linspace(0, 1, 24).view(6, 4)),
}


@pytest.mark.parametrize("name", UNDER_AUTOCAST)
def test_autocast_changes_nothing(name):
    plain, x = UNDER_AUTOCAST[name](), torch.randn(SHAPE)

    def results():
        for each in (plain, plain.prepare(x)):
            yield each(x), each.adjoint(each(x), SHAPE), each.gram(x), each.norm_bound_for(x)

    with torch.autocast("cpu", torch.bfloat16):
        inside = list(results())
    torch.testing.assert_close(inside, list(results()), rtol=0, atol=0)


class OnnxSqueeze(TorchDispatchMode):
    """Torch leaves a dimension alone if it is not 1, and ONNX's Squeeze fails."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function is torch.ops.aten.squeeze.dim:
            assert arguments[0].shape[arguments[1] : arguments[1] + 1 or None] == (1,)
        return function(*arguments, **(options or {}))


@every_operator
def test_only_dimensions_of_one_are_squeezed(name):
    operator, x = OPERATORS[name](), randn(*SHAPE)
    with OnnxSqueeze():
        assert operator.norm_bound_for(x).shape in ((), (1,), (2,))
        assert operator.gram(x).shape == SHAPE


def test_a_mask_that_could_be_for_samples_or_for_coils_gets_a_warning():
    mask, x = torch.rand(3, 5, 6) < 0.5, torch.rand(3, 1, 5, 6)
    with pytest.warns(UserWarning, match=r"weights\[:, None\] for samples"):
        assert op.Diagonal(mask)(x).shape == (3, 3, 5, 6)
    with warnings.catch_warnings(action="error"):
        assert op.Diagonal(mask[:, None])(x).shape == x.shape
        assert op.Diagonal(mask[None])(x).shape == op.Diagonal(mask * 1j)(x).shape == (3, 3, 5, 6)
        assert op.Diagonal(mask)(x[:2]).shape == (2, 3, 5, 6)
