import numpy as np
import pytest
import torch

from tests.catalogue import COMPLEX_OPERATORS, OPERATORS, SHAPE, complex_randn, randn
from torchdr import operators as op
from torchdr.testing import check_adjoint


def as_real_matrix(operator, shape, is_complex):
    """With a column for each real and each imaginary part of x."""
    basis = torch.eye(torch.Size(shape).numel(), dtype=torch.float64)
    basis = torch.cat([basis + 0j, 1j * basis]) if is_complex else basis
    images = torch.stack([operator(row.view(shape)).flatten() + 0j for row in basis], 1)
    return torch.cat([images.real, images.imag])


@pytest.mark.parametrize("name", OPERATORS)
def test_a_real_operator_treats_both_parts_alike(name):
    operator, x = OPERATORS[name](), complex_randn(*SHAPE)
    expected = torch.complex(operator(x.real), operator(x.imag))
    for each in (operator, operator.prepare(x)):
        torch.testing.assert_close(each(x), expected)
        torch.testing.assert_close(
            each.gram(x), torch.complex(*map(operator.gram, (x.real, x.imag)))
        )
    check_adjoint(operator, SHAPE, dtype=torch.complex128)


@pytest.mark.parametrize("name", COMPLEX_OPERATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.cfloat, torch.cdouble])
def test_adjoint(name, dtype, device):
    check_adjoint(COMPLEX_OPERATORS[name]().to(device), SHAPE, dtype=dtype, device=device)


@pytest.mark.parametrize("name", COMPLEX_OPERATORS)
@pytest.mark.parametrize("draw", [randn, complex_randn])
def test_against_the_dense_matrix(name, draw):
    operator, x = COMPLEX_OPERATORS[name](), draw(*SHAPE)
    matrix = as_real_matrix(operator, SHAPE, x.is_complex())
    parts = torch.cat([x.real.flatten(), x.imag.flatten()]) if x.is_complex() else x.flatten()
    for each in (operator, operator.prepare(x)):
        gram = each.gram(x).flatten()
        gram = torch.cat([gram.real, gram.imag]) if x.is_complex() else gram
        torch.testing.assert_close(gram, matrix.T @ matrix @ parts)
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert norm * (1 - 1e-12) <= operator.norm_bound_for(x).max() <= 3 * norm
    if operator.solves_normal_equations:
        p = operator.factorise(x).solve_normal(x, torch.tensor(0.3, dtype=torch.float64))
        torch.testing.assert_close(p + 0.3 * operator.gram(p), x)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_fourier_equals_numpy(dims):
    x, axes = complex_randn(2, 3, 5, 6), tuple(range(-dims, 0))
    np.testing.assert_allclose(op.Fourier(dims)(x), np.fft.fftn(x, axes=axes, norm="ortho"))
    centred = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)
    np.testing.assert_allclose(op.Fourier(dims, centred=True)(x), centred)


def test_the_bound_of_multi_coil_mri_is_the_norm_at_full_sampling():
    maps, shape = complex_randn(4, 5, 6), (1, 1, 5, 6)
    operator = op.Fourier(centred=True) @ op.Diagonal(maps)
    assert operator(complex_randn(*shape)).shape == (1, 4, 5, 6)
    norm = torch.linalg.matrix_norm(as_real_matrix(operator, shape, True), 2)
    torch.testing.assert_close(operator.norm_bound(shape), norm)
    check_adjoint(op.Diagonal(randn(6) > 0) @ operator, shape, dtype=torch.cdouble)


def test_check_adjoint_rejects_a_missing_conjugate():
    weights = complex_randn(9)
    wrong = op.FromCallable(lambda x: weights * x, adjoint=lambda y: weights * y)
    with pytest.raises(AssertionError, match="is not"):
        check_adjoint(wrong, (2, 9), dtype=torch.cdouble)


@pytest.mark.parametrize("casts", [False, True])
def test_check_adjoint_holds_a_float32_operator_to_float32(casts):
    matrix = torch.randn(300, 400)

    def times(matrix):
        return (lambda x: (x.float() @ matrix).to(x)) if casts else (lambda x: x @ matrix)

    check_adjoint(op.FromCallable(times(matrix), adjoint=times(matrix.T)), (2, 300))
    with pytest.raises(AssertionError, match="is not"):
        check_adjoint(op.FromCallable(times(matrix), adjoint=times(1.001 * matrix.T)), (2, 300))


def test_an_estimated_norm_is_remembered_until_the_operator_changes():
    weights, calls = torch.linspace(0.1, 1, 50), []
    operator = op.FromCallable(lambda x: calls.append(1) or weights * x)
    first = operator.norm_bound((1, 50))
    calls.clear()
    assert operator.norm_bound((1, 50)) == first
    assert len(calls) <= 3
    weights[3] = 5
    assert 5 <= operator.norm_bound((1, 50)) <= 5.3


def test_the_norm_of_a_matrix_is_remembered_until_it_changes(monkeypatch):
    operator = op.Matrix(torch.eye(3))
    assert operator.norm_bound((1, 3)) == 1
    with monkeypatch.context() as patch:
        patch.delattr(torch.linalg, "matrix_norm")
        assert operator.norm_bound((5, 3)) == 1
    operator.matrix[2, 2] = 4
    assert operator.norm_bound((1, 3)) == 4
