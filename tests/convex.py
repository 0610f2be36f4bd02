"""Problems of many kinds, each stated for torchdr and for CVXPY.

`data` multiplies the observations and `gain` the operator; the weights follow, so that the
scaled problem is the same one in other units.
"""

import numpy as np
import torch

from tests.optional import cp
from torchdr import Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

CASES = {}


def case(build):
    CASES[build.__name__] = build
    return build


def stated(name, data=1.0, gain=1.0, seed=0):
    """The problem, a start at zero, and the CVXPY problem."""
    problem, x, objective, constraints = CASES[name](np.random.default_rng(seed), data, gain)
    x0 = torch.zeros(1, *x.shape, dtype=torch.float64)
    return problem, x0, cp.Problem(cp.Minimize(objective), constraints)


def regression(rng, data, gain, rows=30, columns=50):
    matrix = rng.normal(size=(rows, columns))
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.2)
    observed = matrix @ truth + 0.1 * rng.normal(size=rows)
    return gain * matrix, data * observed, cp.Variable(columns)


def blocks(rng, size=12):
    return np.kron(rng.random((3, 3)), np.ones((size // 3, size // 3)))


def variation(x):
    rows, columns = x.shape
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, columns))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((rows, 1))])
    return cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), axis=0))


@case
def lasso(rng, data, gain):
    (a, b, x), w = regression(rng, data, gain), 2 * data * gain
    problem = Problem(fn.L1(w), [Term(fn.SquaredL2(), op.Matrix(a), offset=b)])
    return problem, x, w * cp.norm1(x) + cp.sum_squares(a @ x - b) / 2, []


@case
def lasso_with_exact_prox(rng, data, gain):
    (a, b, x), w = regression(rng, data, gain), 2 * data * gain
    problem = Problem(fn.LeastSquares(op.Matrix(a), b), [Term(fn.L1(w))])
    return problem, x, w * cp.norm1(x) + cp.sum_squares(a @ x - b) / 2, []


@case
def huber_elastic_net(rng, data, gain):
    a, b, x = regression(rng, data, gain)
    l1, l2, delta = gain, gain**2 / data, 0.5 * data
    problem = Problem(fn.ElasticNet(l1, l2), [Term(fn.Huber(1, delta), op.Matrix(a), offset=b)])
    loss = cp.sum(cp.huber(a @ x - b, delta)) / (2 * delta)
    return problem, x, loss + l1 * cp.norm1(x) + l2 * cp.sum_squares(x) / 2, []


@case
def svm(rng, data, gain):
    points, x, w = rng.normal(size=(60, 8)), cp.Variable(8), (data * gain) ** 2
    labels = np.sign(points[:, 0] + 0.5 * rng.normal(size=60))
    a = data * gain * labels[:, None] * points
    problem = Problem(fn.SquaredL2(w), [Term(fn.Hinge(), op.Matrix(a))])
    return problem, x, w * cp.sum_squares(x) / 2 + cp.sum(cp.pos(1 - a @ x)), []


@case
def basis_pursuit(rng, data, gain):
    a, _, x = regression(rng, data, gain, 25)
    b = a @ (data * rng.normal(size=50) * (np.arange(50) < 5))
    return Problem(fn.L1(), [Term(fn.Point(b), op.Matrix(a))]), x, cp.norm1(x), [a @ x == b]


@case
def basis_pursuit_denoising(rng, data, gain):
    a, b, x = regression(rng, data, gain)
    problem = Problem(fn.L1(), [Term(fn.Ball(b, data), op.Matrix(a))])
    return problem, x, cp.norm1(x), [cp.norm(a @ x - b) <= data]


@case
def least_absolute_deviations(rng, data, gain):
    a, b, x = regression(rng, data, gain, 60, 10)
    return Problem(None, [Term(fn.L1(), op.Matrix(a), offset=b)]), x, cp.norm1(a @ x - b), []


@case
def chebyshev_fit(rng, data, gain):
    a, b, x = regression(rng, data, gain, 30, 6)
    return Problem(None, [Term(fn.LInf(), op.Matrix(a), offset=b)]), x, cp.norm_inf(a @ x - b), []


@case
def portfolio(rng, data, gain):
    risk, returns, x = gain * rng.normal(size=(25, 15)), data * rng.random(15), cp.Variable(15)
    w = data / gain**2
    problem = Problem(fn.Simplex(), [Term(fn.SquaredL2(w), op.Matrix(risk))], linear=returns)
    return problem, x, w * cp.sum_squares(risk @ x) / 2 - returns @ x, [x >= 0, cp.sum(x) == 1]


@case
def linear_programme(rng, data, gain):
    a, b, c = gain * rng.random((8, 12)), data * (1 + rng.random(8)), rng.random(12)
    x = cp.Variable(12)
    problem = Problem(fn.Box(0), [Term(fn.Box(upper=b), op.Matrix(a))], linear=c)
    return problem, x, -c @ x, [x >= 0, a @ x <= b]


@case
def tv_denoising(rng, data, gain):
    b, x = data * (blocks(rng) + 0.1 * rng.normal(size=(12, 12))), cp.Variable((12, 12))
    term = Term(fn.L21(0.1 * data / gain), gain * op.Gradient())
    problem = Problem(fn.LeastSquares(None, b), [term])
    return problem, x, cp.sum_squares(x - b) / 2 + 0.1 * data * variation(x), []


@case
def tv_denoising_on_a_pedestal(rng, data, gain):
    b, x = data * (1000 + blocks(rng) + 0.1 * rng.normal(size=(12, 12))), cp.Variable((12, 12))
    terms = [Term(fn.SquaredL2(), offset=b), Term(fn.L21(0.1 * data / gain), gain * op.Gradient())]
    return Problem(None, terms), x, cp.sum_squares(x - b) / 2 + 0.1 * data * variation(x), []


@case
def inpainting(rng, data, gain):
    mask, x = gain * (rng.random((12, 12)) < 0.5), cp.Variable((12, 12))
    b = data * mask * blocks(rng)
    terms = [Term(fn.Point(b), op.Diagonal(mask)), Term(fn.L21(), op.Gradient())]
    return Problem(None, terms), x, variation(x), [cp.multiply(mask, x) == b]


@case
def poisson(rng, data, gain):
    a, x = rng.random((40, 20)) * (rng.random((40, 20)) < 0.3) + 0.01, cp.Variable(20)
    b, a = data * rng.poisson(a @ np.repeat(10 * rng.random(4), 5)), gain * a
    terms = [Term(fn.KullbackLeibler(b), op.Matrix(a)), Term(fn.L1(0.3 * gain), op.Gradient(1))]
    objective = cp.sum(cp.kl_div(b, a @ x)) + 0.3 * gain * cp.norm1(cp.diff(x))
    return Problem(fn.Box(0), terms), x, objective, [x >= 0]


@case
def heron(rng, data, gain):
    centres, x, nearest = data * 8 * rng.normal(size=(6, 2)), cp.Variable(2), cp.Variable((6, 2))
    boxes = [fn.Box(c - data, c + data) for c in centres]
    terms = [Term(fn.L2Norm(), gain * op.Identity(), infconv=box) for box in boxes]
    centre, radius = np.array([9.0, 0]) * data / gain, 2 * data / gain
    constraints = [cp.norm(x - centre) <= radius, cp.abs(nearest - centres) <= data]
    objective = sum(cp.norm(gain * x - point) for point in nearest)
    return Problem(fn.Ball(centre, radius), terms), x, objective, constraints


@case
def matrix_completion(rng, data, gain):
    mask, x = gain * (rng.random((8, 8)) < 0.7), cp.Variable((8, 8))
    b = data * mask * (rng.normal(size=(8, 2)) @ rng.normal(size=(2, 8)))
    problem = Problem(fn.NuclearNorm(), [Term(fn.Point(b), op.Diagonal(mask))])
    return problem, x, cp.normNuc(x), [cp.multiply(mask, x) == b]
