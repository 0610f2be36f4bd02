import pytest
import torch

from tests.catalogue import FUNCTIONS, SHAPE, SIZE, complex_randn, rand
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.testing import check_prox

NEED_AN_ORDER = {"hinge", "kl", "box", "half line", "simplex", "normal cone"}
NEED_AN_ORDER |= {"simplices", "large simplices", "saturated"}
WITH_COMPLEX_DATA = {
    "complex least squares": lambda: fn.LeastSquares(
        op.Diagonal(rand(5, 6) < 0.5) @ op.Fourier(), complex_randn(*SHAPE)
    ),
    "complex ball": lambda: fn.Ball(complex_randn(*SHAPE), 2.0),
    "complex half-space": lambda: fn.HalfSpace(complex_randn(1, *SHAPE[1:]), 0.3),
    "complex affine": lambda: fn.AffineSet(complex_randn(4, SIZE), complex_randn(2, 4)),
    "complex point": lambda: fn.Point(complex_randn(*SHAPE)),
    "complex shift": lambda: fn.Translated(fn.L1(), 1 + 2j),
}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - NEED_AN_ORDER) + list(WITH_COMPLEX_DATA))
def test_prox(name, device):
    function = (FUNCTIONS | WITH_COMPLEX_DATA)[name]().to(device)
    tolerance = 1e-4 if function.iterative else None
    check_prox(function, SHAPE, dtype=torch.cdouble, device=device, tolerance=tolerance)


@pytest.mark.parametrize("name", sorted(NEED_AN_ORDER))
def test_a_function_with_no_complex_meaning_says_so(name):
    function, x = FUNCTIONS[name](), complex_randn(*SHAPE)
    for resolvent in (function.resolvent, function.inverse_resolvent):
        with pytest.raises(TypeError, match="no meaning for complex"):
            resolvent(x, 1.0)


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (fn.SquaredL2(), 12.5),
        (fn.L1(), 5),
        (fn.L21(), 5),
        (fn.LInf(), 5),
        (fn.Huber(1, 2), 4),
        (fn.ElasticNet(1, 1), 17.5),
        (fn.Zero(), 0),
    ],
)
def test_values_are_those_of_the_modulus(function, value):
    torch.testing.assert_close(function(torch.tensor([[3 + 4j]])), torch.tensor([float(value)]))


@pytest.mark.parametrize("name", ["complex ball", "complex affine", "complex point"])
def test_complex_data_is_not_cut_to_fit_a_real_x(name):
    with pytest.raises(TypeError, match="is complex, so x must be too"):
        WITH_COMPLEX_DATA[name]().prox(rand(*SHAPE), 1.0)
