"""Which form of the step runs, and that the choice changes no result."""

import copy
import os
import subprocess
import sys

import pytest
import torch

from tests.catalogue import FUNCTIONS, OPERATORS, SHAPE, randn
from tests.conftest import NEEDS_ENGINE
from tests.pictures import KERNEL, blurred_cat
from torchdr import DR1, DR2, FBF, ConvergenceWarning, Problem, Term, Unrolled, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.backends.native import binding

both = pytest.mark.parametrize("method", [DR1, DR2])


def denoising(b, g=None, operator=None):
    terms = [Term(fn.SquaredL2(), offset=b), Term(g or fn.L21(0.1), operator or op.Gradient())]
    return Problem(fn.Box(0, 1), terms)


def assert_same_as_tensor_form(method, problem, x0, form=None, fused=None):
    found, expected = (method(tol=0, max_iter=12, fused=f)(problem, x0) for f in (fused, False))
    torch.testing.assert_close(found[:6], expected[:6])
    assert expected.form == "tensor"
    assert form in (None, found.form)


class HalfL1(fn.L1):
    def prox_conjugate(self, x, step):
        return super().prox_conjugate(x, step) / 2


class HalfGradient(op.Gradient):
    def forward(self, x):
        return super().forward(x) / 2

    def adjoint(self, y, shape):
        return super().adjoint(y, shape) / 2


class Careless(fn.Function):
    """Returns another dtype, and a shape that only broadcasts."""

    def prox(self, x, step):
        return x.mean(-1, keepdim=True).float().double()


def hooked():
    operator = op.Gradient()
    operator.register_forward_hook(lambda module, inputs, output: 0.95 * output)
    return operator


def patched():
    function = fn.L1()
    function.prox_conjugate = lambda x, step: x / 9
    return function


@both
@pytest.mark.parametrize(
    ("parts", "form"),
    [
        ({}, "native"),
        ({"g": HalfL1(0.1)}, "mixed"),
        ({"g": patched()}, "mixed"),
        ({"g": Careless()}, "mixed"),
        ({"operator": HalfGradient()}, "mixed"),
        ({"operator": hooked()}, "mixed"),
        ({"operator": op.Blur(kernels.disk(2))}, "native"),
        ({"operator": op.Blur(kernels.disk(2), method="fft")}, "mixed"),
        ({"operator": op.Blur(kernels.disk(15), "zero")}, "mixed"),
    ],
)
@NEEDS_ENGINE
def test_the_engine_leaves_to_tensor_ops_what_it_does_not_know(method, parts, form):
    b = randn(2, 1, 6, 7)
    assert_same_as_tensor_form(method, denoising(b, **parts), b, form)


@both
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_beside_the_engine(method, name):
    b = randn(*SHAPE)
    assert_same_as_tensor_form(method, denoising(b, fn.Huber(), OPERATORS[name]()), b)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_beside_the_engine(name):
    function, b = FUNCTIONS[name](), randn(*SHAPE)
    function.max_iter = 2
    problem = Problem(function, [Term(function, offset=b), Term(fn.Huber(), offset=-b)])
    assert_same_as_tensor_form(DR1, problem, b)


@NEEDS_ENGINE
def test_other_methods_and_a_subclasss_own_step_run_as_tensor_ops():
    class Renamed(DR2):
        pass

    class Own(DR2):
        @staticmethod
        def step(problem, point, c):
            return DR2.step(problem, point, c)

    b = randn(1, 1, 6, 7)
    solvers = [m(tol=0, max_iter=2) for m in (Renamed, Own, FBF)]
    assert [each(denoising(b), b).form for each in solvers] == ["native", "tensor", "tensor"]
    assert [Unrolled(m, 2, 2)(denoising(b), b).form for m in (Renamed, Own)] == ["native", "tensor"]


@both
def test_a_solve_changes_neither_the_problem_nor_an_earlier_solution(method):
    b, solver = randn(1, 1, 6, 7), method(tol=0, max_iter=27)
    problem = denoising(b)
    attributes = [dict(vars(each)) for each in problem.modules()]
    first = solver(problem, b)
    tensors = (b, list(problem.buffers()), first[:6], first.state[:4])
    before = copy.deepcopy(tensors)
    solver(problem, first.x, state=first.state)
    torch.testing.assert_close(tensors, before, rtol=0, atol=0)
    assert [vars(each) for each in problem.modules()] == attributes


def test_a_solutions_duals_know_the_shape_of_x():
    b = randn(1, 1, 5, 5)
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.L1(0.1), op.Subsample(2))])
    x, v = DR1()(problem, b)[:2]
    torch.testing.assert_close(problem.dual_objective(v), problem.objective(x), atol=1e-4, rtol=0)


def test_forward_derivatives_and_tracing_see_tensor_ops(whole_graph):
    b, solver = randn(1, 1, 6, 7), DR2(0.1, 0.1, tol=0, max_iter=3)

    def solve(b):
        return solver(denoising(b), b.detach()).x

    slope = torch.func.jvp(solve, (b,), (b,))[1]
    ends = [solver(denoising(b * scale), b).x for scale in (1 + 1e-6, 1 - 1e-6)]
    torch.testing.assert_close(slope, (ends[0] - ends[1]) / 2e-6)
    problem = denoising(b)
    traced = whole_graph(lambda x: solver(problem, x).x, backend="eager")
    torch.testing.assert_close(traced(b), solve(b))


def test_a_clamp_does_not_hide_an_overflow():
    problem = Problem(fn.Box(0, 1), [Term(fn.SquaredL2(), offset=3e38)])
    solver = DR2(1e-3, 100.0, tol=0, max_iter=9)
    with pytest.warns(ConvergenceWarning, match="NaN or infinite"):
        assert solver(problem, torch.rand(1, 64)).state.point.x.isnan().all()


@pytest.mark.parametrize("operator", [op.Identity(), op.Subsample(2, 1)])
def test_a_fault_of_the_problem_is_blamed_on_neither_engine_nor_compiler(operator):
    with pytest.raises(ValueError, match="must name dimensions"):
        DR2(0.1, 0.1, fused=True)(Problem(fn.L1(), [Term(fn.L21(dim=7), operator)]), randn(1, 5))


def test_without_the_engine_fusing_compiles_once(monkeypatch, device):
    monkeypatch.setattr(binding, "library", lambda: None)
    counters = torch._dynamo.utils.counters
    counters.clear()
    for weight in (0.1, 0.2):
        b = randn(1, 1, 6, 7).to(device)
        terms = [
            Term(fn.L1(), op.Blur(kernels.gaussian(3, 1.0)), offset=b),
            Term(fn.L1(weight), op.Haar(2)),
            Term(fn.L21(weight), op.Gradient()),
        ]
        assert_same_as_tensor_form(DR1, Problem(fn.Box(0, 1), terms), b, "tensor")
        assert_same_as_tensor_form(DR1, Problem(fn.Box(0, 1), terms), b, "compiled", fused=True)
    assert counters["stats"]["unique_graphs"] == 1
    assert not counters["graph_break"]


@NEEDS_ENGINE
def test_without_a_compiler_only_compiling_fails():
    code = """
import torch
from torchdr import DR1, FBF, Problem, Term, functions as fn
for method in (DR1, FBF):
    print(method(fused=True)(Problem(None, [Term(fn.Huber())]), torch.ones(1, 3)).form)
"""
    environment = os.environ | {"CXX": "/nonexistent"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert run.stdout == "native\n"
    assert "FusionError: fused=True could not compile the step" in run.stderr


@pytest.mark.parametrize("model", ["tv", "paper", "poisson"])
def test_deblur_is_the_same_in_both_forms(model):
    observed = blurred_cat(side=32)[0]
    plain, fused = (deblur(observed, KERNEL, model, fused=each) for each in (False, True))
    torch.testing.assert_close(fused, plain, atol=1e-4, rtol=0)


def test_an_inner_loop_is_left_out_of_the_graph():
    sizes, x = [], randn(1, 6, 6)

    def count(graph, inputs):
        sizes.append(len(graph.graph.nodes))
        return graph

    prox = fn.TotalVariation(0.1).prox
    torch.testing.assert_close(torch.compile(prox, backend=count)(x, 1.0), prox(x, 1.0))
    assert sum(sizes) < 50


def test_a_shift_and_an_offset_are_one_problem():
    b = 50 + torch.rand(1, 1, 8, 8)
    ways = Term(fn.L1(), offset=b), Term(fn.Translated(fn.L1(), b))
    smooth = Term(fn.L21(0.5), op.Gradient())
    first, second = (DR1(tol=1e-4)(Problem(None, [each, smooth]), 0 * b) for each in ways)
    assert torch.equal(first.x, second.x)
