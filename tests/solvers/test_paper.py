import numpy as np
import pytest
import torch

from tests import paper
from torchdr import DR1, DR2, FBF, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op


def iterates(solver, problem, x0, rows):
    kept = {}
    solver(
        problem,
        x0,
        callback=lambda p: kept.update({p.iteration: p.x} if p.iteration in rows else {}),
    )
    return kept


@pytest.mark.parametrize("fused", [False, None], ids=["tensor", "default"])
@pytest.mark.parametrize(("example", "method"), paper.HERON_TABLES)
def test_heron_tables(example, method, fused, device):
    steps, table = paper.HERON_TABLES[example, method]
    problem, x0 = paper.heron(example, device)
    last_digit = 1e-5 if example == 2 else 1e-6
    for k, row in table.items():
        x = method(*steps, tol=0, max_iter=k + 1, fused=fused)(problem, x0).x
        found = [*x[0].tolist(), problem.objective(x).item()]
        assert found == pytest.approx(row, abs=1.5 * last_digit)


@pytest.mark.parametrize(
    ("method", "fused"), [(DR1, False), (DR2, False), (FBF, False), (DR1, True), (DR2, True)]
)
def test_deblurring_table(method, fused, device):
    problem, b, sharp = paper.deblurring(device=device)
    state, done = None, 0
    for k, objective in paper.DEBLURRING_ROWS[method].items():
        solver = method(**paper.deblurring_steps(method), tol=0, max_iter=k + 1 - done, fused=fused)
        solution = solver(problem, b, state=state)
        state, done = solution.state, k + 1
        assert problem.objective(solution.x).item() == pytest.approx(objective, abs=1e-4)
    isnr = 20 * ((b - sharp).norm() / (solution.x - sharp).norm()).log10()
    assert isnr.item() == pytest.approx(paper.ISNR_AT_200[method], abs=0.006)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("method", "budget"), [(DR1, 1200), (DR2, 1900)])
def test_automatic_steps_beat_the_papers(method, budget, dtype):
    problem, b, _ = paper.deblurring(dtype)
    solution = method(tol=0, max_iter=budget)(problem, b)
    assert problem.objective(solution.x.double()) < 1.001 * paper.MINIMUM


@pytest.mark.parametrize("infconv", [False, True])
def test_dr1_equals_odl_iterate_for_iterate(infconv):
    odl = pytest.importorskip("odl", reason="ODL does not run on the oldest NumPy")
    rng = np.random.default_rng(0)
    first, second, x0, offset = (rng.normal(size=s) for s in ((7, 5), (4, 5), 5, 7))
    operators = [odl.MatrixOperator(first), odl.MatrixOperator(second)]
    space, (one, two) = operators[0].domain, (each.range for each in operators)
    theirs, names = [], odl.functionals
    smoothing = [0.7 * names.L2NormSquared(one), names.IndicatorBox(two, -0.2, 0.3)]
    odl.solvers.douglas_rachford_pd(
        space.element(x0.copy()),
        names.IndicatorBox(space, -1, 2),
        [names.L1Norm(one).translated(offset), names.L2Norm(two)],
        operators,
        niter=40,
        tau=0.3,
        sigma=[0.2, 0.4],
        lam=1.7,
        callback=lambda x: theirs.append(np.array(x.data)),
        **({"l": smoothing} if infconv else {}),
    )
    ells = [fn.SquaredL2(1.4), fn.Box(-0.2, 0.3)] if infconv else [None, None]
    terms = [
        Term(fn.L1(), op.Matrix(first), offset=offset, infconv=ells[0]),
        Term(fn.L2Norm(), op.Matrix(second), infconv=ells[1]),
    ]
    solver = DR1(0.3, [0.2, 0.4], 1.7, tol=0, max_iter=40)
    ours = iterates(solver, Problem(fn.Box(-1, 2), terms), torch.tensor(x0)[None], range(40))
    np.testing.assert_allclose(torch.cat(list(ours.values())), np.stack(theirs), atol=1e-11)


@pytest.mark.parametrize("infconv", [False, True])
def test_dr2_equals_the_algorithm_as_printed(infconv):
    matrix, r, z, x = (
        torch.randn(s, dtype=torch.float64) for s in ((6, 4), (1, 6), (1, 4), (1, 4))
    )
    tau, sigma, relaxation = 0.05, 0.2, 1.4
    gamma = tau * torch.linalg.matrix_norm(matrix, 2) ** 2
    term = Term(
        fn.L1(), op.Matrix(matrix), offset=r, infconv=fn.Box(-0.3, 0.2) if infconv else None
    )
    solver = DR2(tau, sigma, relaxation, tol=0, max_iter=30)
    ours = iterates(solver, Problem(fn.Box(-1, 1), [term], linear=z), x, range(30))
    y = v = torch.zeros_like(r)
    for k in range(30):
        p1 = (x - tau * (v @ matrix - z)).clamp(-1, 1)
        p2 = (y + gamma * v).clamp(-0.3, 0.2) if infconv else 0 * y
        p3 = (v + sigma * ((2 * p1 - x) @ matrix.T - (2 * p2 - y) - r)).clamp(-1, 1)
        x, y, v = (a + relaxation * (p - a) for a, p in ((x, p1), (y, p2), (v, p3)))
        torch.testing.assert_close(ours[k], p1)
