"""Random problems from across the catalogue, in bad units, each stated for CVXPY too.

Each of the four `SCALINGS` multiplies its part by random factors between 1e-3 and 1e3.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from tests.optional import cp
from torchdr import Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

SCALINGS = ("rows", "columns", "terms", "offsets")

# For a weight w: the function, and its value in CVXPY.
PENALTIES = [
    lambda w: (fn.SquaredL2(w), lambda u: w * cp.sum_squares(u) / 2),
    lambda w: (fn.L1(w), lambda u: w * cp.norm1(u)),
    lambda w: (fn.Huber(w, 0.5), lambda u: w * cp.sum(cp.huber(u, 0.5))),
    lambda w: (fn.ElasticNet(w, w), lambda u: w * (cp.norm1(u) + cp.sum_squares(u) / 2)),
    lambda w: (fn.L2Norm(w), lambda u: w * cp.norm(u)),
    lambda w: (fn.LInf(w), lambda u: w * cp.norm_inf(u)),
]
# For a positive point p: a set that holds it, and the set's constraints in CVXPY.
SETS = [
    lambda p: (fn.Box(0), lambda u: [u >= 0]),
    lambda p: (fn.Box(p / 2, 2 * p), lambda u: [u / p >= 0.5, u / p <= 2]),
    lambda p: (fn.Box(upper=p), lambda u: [u / p <= 1]),
    lambda p: (fn.Ball(0, r := 1.1 * np.linalg.norm(p)), lambda u: [cp.norm(u / r) <= 1]),
    lambda p: (fn.L1Ball(0, r := 1.1 * p.sum()), lambda u: [cp.norm1(u / r) <= 1]),
    lambda p: (fn.Simplex(p.sum()), lambda u: [u >= 0, cp.sum(u / p.sum()) == 1]),
    lambda p: (fn.HalfSpace(1 / p, len(p)), lambda u: [cp.sum(u / p) <= len(p)]),
]


class Drawn(NamedTuple):
    problem: Problem
    x0: torch.Tensor
    minimum: float


def drawn(seed, scalings=SCALINGS):
    """A feasible and bounded problem, or None if CVXPY cannot solve it accurately."""
    rng = np.random.default_rng(seed)

    def factors(part, size=None):
        return 10 ** (rng.uniform(-3, 3, size) * (part in scalings))

    def pick(choices):
        return choices[rng.integers(len(choices))]

    size = int(rng.integers(4, 16))
    columns, level = factors("columns", size), factors("offsets")
    inside = level * rng.uniform(0.5, 1.5, size) / columns
    x = cp.multiply(inside, cp.Variable(size))  # CVXPY gets the good units.
    values, constraints, terms = [], [], []

    def matrix(rows, positive=False):
        entries = rng.normal(size=(rows, size))
        if is_sparse := rng.random() < 0.3:
            entries *= (rng.random(entries.shape) < 0.4) | np.eye(rows, size, dtype=bool)
            entries[:, 0] += 0.1
        a = factors("rows", (rows, 1)) * (abs(entries) if positive else entries) * columns
        return a, op.Matrix(torch.tensor(a).to_sparse() if is_sparse else a)

    def penalty(u, weight=1.0):
        function, value = pick(PENALTIES)(weight * factors("terms"))
        values.append(value(u))
        return function

    def constraint(u, point):
        function, conditions = pick(SETS)(point)
        constraints.extend(conditions(u))
        return function

    loss, weight = pick(["poisson", "hinge", *["penalty"] * 6]), factors("terms")
    a, operator = matrix(3 * size, positive=loss == "poisson")
    if loss == "poisson":
        b = a @ inside * rng.uniform(0.5, 2, len(a))
        terms.append(Term(fn.KullbackLeibler(b, weight), operator))
        values.append(weight * b @ cp.kl_div(1, (a @ x) / b))
    elif loss == "hinge":
        terms.append(Term(fn.Hinge(weight), operator))
        values.append(weight * cp.sum(cp.pos(1 - a @ x)))
    else:
        b = a @ (inside * rng.normal(1, 1, size)) + abs(a) @ inside * rng.normal(0, 0.1, len(a))
        terms.append(Term(penalty(a @ x - b), operator, offset=b))

    match pick(["none", "inequalities", "equations", "differences", "diagonal"]):
        case "inequalities":
            a, operator = matrix(size // 2, positive=True)
            terms.append(Term(constraint(a @ x, a @ inside), operator))
        case "equations":
            a, operator = matrix(size // 3)
            terms.append(Term(fn.Point(), operator, offset=a @ inside))
            constraints.append((a @ x - a @ inside) / (abs(a) @ inside) == 0)
        case "differences":
            terms.append(Term(penalty(cp.diff(x), 0.3), op.Gradient(1)))
        case "diagonal":
            d, r = factors("rows", size) * columns, factors("offsets") * rng.normal(size=size)
            terms.append(Term(penalty(cp.multiply(d, x) - r, 0.3), op.Diagonal(d), offset=r))

    f = pick([lambda: None, *[lambda: penalty(x, 0.3), lambda: constraint(x, inside)] * 2])()
    problem = Problem(f, terms)
    minimum = _minimum(problem, x, sum(values), constraints, torch.tensor(inside)[None])
    return None if minimum is None else Drawn(problem, torch.zeros(1, size).double(), minimum)


def _minimum(problem, x, value, constraints, inside):
    """CVXPY's minimum, if its point bears it out. The second try knows the objective's size."""
    unit = problem.objective(inside).item()
    try:
        for _ in range(2):
            with warnings.catch_warnings(action="ignore"):
                stated = cp.Problem(cp.Minimize(value / unit), constraints)
                unit *= stated.solve("CLARABEL")
            if not 0 < unit < np.inf:
                return None
    except (cp.SolverError, ZeroDivisionError):
        return None
    found = problem.objective(torch.tensor(x.value)[None]).item()
    return found if stated.status == "optimal" and abs(found / unit - 1) < 1e-4 else None
