import math

import numpy as np
import pytest
import torch

from tests.catalogue import FUNCTIONS, SHAPE, randn
from tests.convex import variation
from tests.optional import cp
from torchdr import functions as fn
from torchdr import operators as op

B = np.arange(12.0).reshape(3, 4) % 5
A = np.cos(np.arange(24.0) ** 2).reshape(2, 12)

PAIRS = {
    "l1": (fn.L1(0.4), lambda p: (0.4 * cp.sum(cp.abs(p)), [])),
    "l2": (fn.L2Norm(1.5), lambda p: (1.5 * cp.norm(p, "fro"), [])),
    "l21": (fn.L21(0.8), lambda p: (0.8 * cp.sum(cp.norm(p, axis=0)), [])),
    "linf": (fn.LInf(2.0), lambda p: (2 * cp.max(cp.abs(p)), [])),
    "nuclear": (fn.NuclearNorm(1.2), lambda p: (1.2 * cp.normNuc(p), [])),
    "squared": (fn.SquaredL2(3.0), lambda p: (1.5 * cp.sum_squares(p), [])),
    "huber": (fn.Huber(2.0, 0.5), lambda p: (2 * cp.sum(cp.huber(p, 0.5)), [])),
    "elastic": (fn.ElasticNet(0.5, 2), lambda p: (cp.sum(cp.abs(p)) / 2 + cp.sum_squares(p), [])),
    "hinge": (fn.Hinge(0.9), lambda p: (0.9 * cp.sum(cp.pos(1 - p)), [])),
    "kl": (fn.KullbackLeibler(B), lambda p: (cp.sum(cp.kl_div(B, p)), [])),
    "tv": (fn.TotalVariation(0.3), lambda p: (0.3 * variation(p), [])),
    "least squares": (
        fn.LeastSquares(op.Matrix(A), [1.0, 2.0]),
        lambda p: (cp.sum_squares(A @ p.flatten("C") - np.array([1, 2])) / 2, []),
    ),
    "box": (fn.Box(-0.5, 1), lambda p: (0, [p >= -0.5, p <= 1])),
    "ball": (fn.Ball(B, 2.0), lambda p: (0, [cp.norm(p - B, "fro") <= 2])),
    "l1 ball": (fn.L1Ball(B, 2.0), lambda p: (0, [cp.sum(cp.abs(p - B)) <= 2])),
    "simplex": (fn.Simplex(2.0), lambda p: (0, [p >= 0, cp.sum(p) == 2])),
    "half-space": (fn.HalfSpace(B, -30.0), lambda p: (0, [cp.sum(cp.multiply(B, p)) <= -30])),
    "affine": (fn.AffineSet(A, [1.0, 2.0]), lambda p: (0, [A @ p.flatten("C") == [1, 2]])),
}


@pytest.mark.parametrize("name", PAIRS)
def test_prox_and_value(name):
    function, statement = PAIRS[name]
    x, p = 2 * randn(1, 3, 4), cp.Variable((3, 4))
    value, constraints = statement(p)
    reference = cp.Problem(cp.Minimize(0.7 * value + cp.sum_squares(p - x[0]) / 2), constraints)
    reference.solve("CLARABEL")
    found = function.prox(x, 0.7)
    np.testing.assert_allclose(found[0], p.value, atol=5e-4)
    objective = 0.7 * function(found) + (found - x).square().sum() / 2
    assert objective.item() == pytest.approx(reference.value, rel=1e-6)


@pytest.mark.parametrize("name", ["box", "ball", "l1 ball", "simplex", "affine", "point", "kl"])
def test_value_outside_the_domain_is_infinite(name):
    assert (FUNCTIONS[name]()(100 * randn(*SHAPE)) == math.inf).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fn.L1(-1), "weight must not be negative"),
        (lambda: fn.L1(math.nan), "weight contains NaN"),
        (lambda: fn.Box(1, 0), "box is empty"),
        (lambda: fn.Huber(1, 0), "delta must be positive"),
        (lambda: fn.L2Norm(torch.ones(2, 3)), "one for each sample"),
        (lambda: fn.L1(torch.ones(3))(torch.ones(2, 3)), "3 values for a batch of 2"),
        (lambda: fn.KullbackLeibler(-torch.ones(3)), "observed must not be negative"),
        (lambda: fn.AffineSet(torch.ones(2, 3), torch.tensor([1.0, 2])), "set is empty"),
        (lambda: fn.LinearMonotone(-torch.eye(2)), "not monotone"),
        (lambda: fn.L21(dim=0)(torch.ones(2, 3)), "after the batch"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
