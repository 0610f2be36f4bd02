"""Random problems, on which the engine must give the tensor form's iterates."""

import math
import random

import pytest
import torch

from torchdr import DR1, DR2, ConvergenceWarning, Problem, Status, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

BOUNDARIES = ["symmetric", "reflect", "replicate", "circular", "zero", "valid"]
SIDES = [1, 1, 2, 3, 4, 5, 7, 8, 16, 17, 33]
# These have many bands, and enough pixels to be shared among threads.
LARGE_SHAPES = [
    (1, 1, 131, 260),
    (3, 2, 70, 129),
    (1, 2, 3, 67, 90),
    (2, 1, 515, 64),
    (1, 40, 1031),
]


class Shrink(fn.Function):
    def prox(self, x, step):
        return x / (1 + step)


class Draw(random.Random):
    taps, levels = (4, 11, 40), (1, 2, 3, 4, 70)

    def shape(self):
        return (
            self.randint(1, 3),
            *(self.randint(1, 3) for _ in range(self.choice([0, 1, 1, 2]))),
            *self.choices(SIDES, k=2),
        )[: self.choice([2, 9, 9, 9, 9, 9])]

    def tensor(self, shape):
        """Values in (0, 1), with strides of any order and with gaps."""
        order = self.sample(range(len(shape)), len(shape))
        values = torch.rand(*(shape[d] for d in order), 2, dtype=torch.float64)[..., 0]
        return values.movedim(list(range(len(shape))), order)

    def data(self, shape):
        """A number, or a tensor that broadcasts against `shape`."""
        if self.random() < 0.3:
            return self.random()
        return self.tensor([self.choice([1, side]) for side in shape])

    def weight(self, shape):
        return self.choice([0.05 + self.data(shape), 0.05 + self.tensor(shape[:1])])

    def function(self, shape, known):
        if not known:
            return self.choice([Shrink(), fn.L2Norm(), fn.L21(dim=-1), fn.ElasticNet()])
        planes = list(range(1, len(shape) - 2))
        dim = planes[: self.randint(1, 2)]
        one_per_group = [1 if d in dim else side for d, side in enumerate(shape)]
        choices = [
            fn.Zero,
            lambda: fn.Box(-self.data(shape), self.choice([math.inf, self.data(shape)])),
            lambda: fn.L1(self.weight(shape)),
            lambda: fn.SquaredL2(self.weight(shape)),
            lambda: fn.Huber(self.weight(shape), self.weight(shape)),
            lambda: fn.KullbackLeibler(self.data(shape), self.weight(shape)),
            *[lambda: fn.L21(0.3 * self.weight(one_per_group), dim)] * (2 if dim else 0),
        ]
        function = self.choice([*choices, lambda: fn.LeastSquares(None, self.data(shape), 0.7)])()
        if self.random() < 0.2 and not isinstance(function, fn.L21):
            function = fn.Translated(function, self.data(shape))
        return function * (0.5 + self.tensor(shape[:1])) if self.random() < 0.2 else function

    def blur(self, shape):
        boundary, size = self.choice(BOUNDARIES), []
        for side in shape[-2:]:
            limits = {"valid": side, "reflect": 2 * side - 1, "zero": 99, "replicate": 99}
            size.append(
                self.randint(1, min(limits.get(boundary, 2 * side + 1), self.choice(self.taps)))
            )
        batch = [self.choice([1, side]) for side in shape[:2]]
        kernel = self.tensor([*batch, *size]) - 0.2
        if math.prod(size) > 100 or self.random() < 0.6:
            column, row = kernel[..., :1], kernel[..., :1, :]
            if self.random() < 0.5:
                column, row = column + column.flip(-2), row + row.flip(-1)
            kernel = column * row
        return op.Blur(kernel / kernel.abs().sum((-2, -1), keepdim=True), boundary)

    def operator(self, shape, known):
        if not known:
            return self.choice([op.Subsample(2, 1), op.Gradient(1) @ op.Diagonal(self.data(shape))])
        choices = [
            op.Identity,
            lambda: op.Diagonal(self.data(shape) - 0.5),
            *[lambda: op.Gradient(self.randint(1, min(3, len(shape) - 1)))] * 2,
            *[lambda: op.Haar(self.choice(self.levels))] * (2 if len(shape) > 2 else 0),
            *[lambda: self.blur(shape)] * (5 if len(shape) == 4 else 0),
        ]
        operator = self.choice(choices)()
        if isinstance(operator, op.Gradient) and self.random() < 0.2:
            operator = op.Gradient(operator.dims, spacing=0.5 + self.tensor([operator.dims]))
        if not isinstance(operator, op.Haar):
            image = operator(torch.zeros(shape, dtype=torch.float64))
            if self.random() < 0.25:
                operator = op.Diagonal(self.data(image.shape)) @ operator
            if self.random() < 0.25 and len(shape) > 2:
                operator = op.Subsample(self.randint(1, 3)) @ operator
        for _ in range(self.choice([0, 0, 1, 2])):
            operator = self.choice([-0.7, 0.5 + self.tensor(shape[:1])]) * operator
        return operator

    def problem(self, x, unknown):
        """`unknown` is the chance that a part is not one of the engine's."""
        terms = []
        for index in range(self.randint(1, 3)):
            operator = self.operator(x.shape, index == 0 or self.random() >= unknown)
            shape = operator(x).shape
            offset = self.choice([None, self.data(shape)])
            infconv = fn.Box(-0.1, 0.2) if index and self.random() < unknown else None
            g = self.function(shape, self.random() >= unknown)
            terms.append(Term(g, operator, offset=offset, infconv=infconv))
        linear = self.choice([None, 0.1 * self.data(x.shape)])
        return Problem(self.function(x.shape, self.random() >= unknown), terms, linear=linear)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def outcome(method, problem, x0, **options):
    """The form that ran, and all that the solver returns and that a callback sees."""
    seen, solver = [], method(tol=0, **options)
    solution = solver(problem, x0)
    method(tol=0, **options | {"max_iter": 3})(problem, x0, callback=seen.append)
    return solution.form, (seen, solution.x, solution.v, solution.state.point), solution.residual


def assert_forms_agree(draw, shape, unknown):
    dtype, method = draw.choice([torch.float32, torch.float64]), draw.choice([DR1, DR2])
    x0 = draw.tensor(shape).to(dtype)
    problem, before = draw.problem(x0, unknown), x0.clone()
    sigma = 0.1 + draw.tensor([len(x0), len(problem.terms)])
    relaxation = draw.choice([1.0, 1.8, [0.5, 1.5, 1.1]])
    options = {"sigma": sigma, "relaxation": relaxation, "max_iter": draw.randint(1, 12)}
    form, found, residual = outcome(method, problem, x0, **options)
    _, expected, expected_residual = outcome(method, problem, x0, fused=False, **options)
    assert form == "native" or (unknown and form == "mixed")
    rounding = 2e3 * torch.finfo(dtype).eps
    torch.testing.assert_close(found, expected, atol=rounding, rtol=rounding)
    # A residual of 1 is a ratio of two rounding errors, where all subgradients vanish.
    if dtype == torch.float64 and max(residual.max(), expected_residual.max()) < 1:
        torch.testing.assert_close(residual, expected_residual, atol=1e-7, rtol=1e-6)
    assert torch.equal(x0, before)


@pytest.mark.parametrize("unknown", [0, 0.4], ids=["native", "mixed"])
@pytest.mark.parametrize("seed", range(20))
def test_small_problems(seed, unknown):
    draw = Draw(seed)
    for _ in range(15):
        assert_forms_agree(draw, draw.shape(), unknown)


@pytest.mark.parametrize("seed", range(40))
def test_large_problems_on_any_number_of_threads(seed, set_threads):
    draw = Draw(seed)
    set_threads(draw.choice([1, 2, 2, 3]))
    assert_forms_agree(draw, draw.choice(LARGE_SHAPES), draw.choice([0, 0, 0.4]))


@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(1, 1, 131, 260), (3, 2, 9, 9), (1, 1, 4, 5)])
def test_deblurring_with_a_gaussian(shape, boundary, method, set_threads):
    set_threads(2)
    x0, taps = torch.rand(shape, dtype=torch.float64), 3 if shape[-1] == 5 else 9
    terms = [
        Term(fn.L1(), op.Blur(kernels.gaussian(taps, 2.0, dtype=x0.dtype), boundary), offset=0.5),
        Term(fn.L1(0.01), op.Haar()),
        Term(fn.L21(0.05), op.Gradient()),
    ]
    problem = Problem(fn.Box(0, 1), terms)
    found, expected = (outcome(method, problem, x0, max_iter=14, fused=f) for f in (None, False))
    assert found[0] == "native"
    torch.testing.assert_close(found[1:], expected[1:], atol=1e-10, rtol=0)


@pytest.mark.parametrize("seed", range(30))
def test_the_threads_change_no_result(seed, monkeypatch):
    draw = Draw(seed)
    x0 = draw.tensor(draw.choice(LARGE_SHAPES))
    problem, solver = draw.problem(x0, 0), draw.choice([DR1, DR2])(sigma=0.5, tol=0, max_iter=20)
    results = []
    for threads in (1, 2, 3, 5):
        # Only the engine sees the change, so torch's part of the work stays the same.
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        solution = solver(problem, x0)
        results.append((solution.x, solution.v))
    torch.testing.assert_close(results[1:], results[:-1])


@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("seed", range(8))
def test_automatic_steps_tolerances_and_resuming(seed, method):
    draw = Draw(seed)
    x0 = draw.tensor((3, 2, 9, 11))
    terms = [
        Term(fn.SquaredL2(), draw.blur(x0.shape), offset=0.3),
        Term(fn.L21(draw.tensor([3]) / 5, (1, 2)), op.Gradient()),
        Term(fn.Huber(), op.Haar(2), offset=x0),
    ]
    problem, results = Problem(fn.Box(0, 1), terms), []
    for fused in (None, False):
        state = method(tol=0, max_iter=17, fused=fused)(problem, x0).state
        solution = method(tol=1e-4, fused=fused)(problem, x0, state=state)
        results.append((*solution[:6], solution.state.steps))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("seed", range(30))
def test_nan_is_reported_for_its_sample_alone(seed):
    draw = Draw(seed)
    x0, method = draw.tensor((2, 2, 9, 11)), draw.choice([DR1, DR2])
    problem = draw.problem(x0, 0)
    state = method(sigma=0.5, tol=0, max_iter=2)(problem, x0).state
    state.point.x[1, 0, 4, 5] = math.nan
    for fused in (None, False):
        with pytest.warns(ConvergenceWarning, match="1 of 2 samples became NaN"):
            solution = method(sigma=0.5, tol=0, max_iter=9, fused=fused)(problem, x0, state=state)
        assert solution.status.tolist() == [Status.MAX_ITER, Status.NON_FINITE]
        assert solution.x[0].isfinite().all()
