import subprocess
import sys

import pytest
import torch

from tests.catalogue import OPERATORS, SHAPE, randn
from tests.pictures import KERNEL, blurred_cat
from torchdr import DR1, DR2, ConvergenceWarning, Problem, Term, deblur
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.imaging.models import TotalVariation
from torchdr.solvers.fusion import FusionError
from torchdr.solvers.programs import overreach, store

SOLVE = """
import torch
from torchdr import DR2, Problem, Term, functions as fn, operators as op

def difference(tau=0.01, weight=0.3, aliased=False):
    b = torch.rand(2, 1, 9, 10)
    problem = Problem(fn.L1(weight), [Term(fn.SquaredL2(), op.Blur(torch.rand(2, 2)), offset=b)])
    start = b if aliased else torch.rand_like(b)
    eager, fused = (DR2(tau, tol=0, max_iter=9, fused=f)(problem, start).x for f in (False, True))
    return float((eager - fused).abs().max())
"""


def test_one_compiled_step_serves_new_values_and_a_second_process(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDR_CACHE", str(tmp_path))
    exec(SOLVE, names := {})
    assert names["difference"](aliased=True) < 1e-5
    assert names["difference"](0.02, 0.1) < 1e-5
    assert len(list(tmp_path.iterdir())) == 1
    threads = f"torch.set_num_threads({torch.get_num_threads()})"
    report = "import sys; print(difference() < 1e-5, 'torch._dynamo' in sys.modules)"
    code = "\n".join([SOLVE, threads, report])
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "True",
        "False",
    ]


def assert_stored_and_same_as_eager(method, problem, b, cache):
    eager, fused = (method(tol=0, max_iter=40, fused=f)(problem, b) for f in (False, True))
    torch.testing.assert_close((fused.x, fused.v), (eager.x, eager.v), atol=1e-4, rtol=0)
    assert [store.kept(path.stem, None) is not None for path in cache.iterdir()] == [True]


def test_a_stored_step_on_odd_sizes_reads_nothing_from_beyond_its_rows(tmp_path, monkeypatch):
    def poisoned(size):
        return torch.full((size + 128,), 255, dtype=torch.uint8).untyped_storage()[64:-64]

    monkeypatch.setenv("TORCHDR_CACHE", str(tmp_path))
    monkeypatch.setattr(overreach, "memory", poisoned)
    b = torch.rand(2, 3, 11, 21)
    problem = Problem(fn.Box(0, 1), [Term(fn.L1(), offset=b), Term(fn.L21(0.4), op.Gradient())])
    assert_stored_and_same_as_eager(DR1, problem, b, tmp_path)


@pytest.mark.parametrize("method", [DR1, DR2])
def test_a_stored_step_updates_haars_bands_with_each_samples_steps(method, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDR_CACHE", str(tmp_path))
    b = torch.rand(2, 3, 12, 40)
    terms = [
        Term(fn.L1(torch.tensor([0.1, 0.3])), 0.5 * op.Haar(2), offset=torch.rand(1, 1, 12, 1)),
        Term(fn.L2Norm(0.2), op.Haar(1), offset=b),
    ]
    problem = Problem(fn.Box(0, 1), terms)
    assert_stored_and_same_as_eager(method, problem, b, tmp_path)


def test_a_fused_clamp_does_not_hide_an_overflow():
    problem = Problem(fn.Box(0, 1), [Term(fn.SquaredL2(), offset=3e38)])
    solver = DR2(1e-3, 100.0, tol=0, max_iter=9, fused=True)
    with pytest.warns(ConvergenceWarning, match="NaN or infinite"):
        assert solver(problem, torch.rand(1, 64)).state.point.x.isnan().all()


@pytest.mark.parametrize("kept_bytes", [0, 5, -3])
def test_a_damaged_stored_step_is_built_again(kept_bytes, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDR_CACHE", str(tmp_path))
    store.kept("whole", lambda: "first")
    content = (tmp_path / "whole.step").read_bytes()
    (tmp_path / "copy.step").write_bytes(content)
    (tmp_path / "cut.step").write_bytes(content[:kept_bytes])
    assert [store.kept(key, lambda: "second") for key in ("copy", "cut")] == ["first", "second"]


def test_a_fault_of_the_problem_is_not_blamed_on_the_compiler():
    problem = Problem(fn.L1(), [Term(fn.L21(dim=7))])
    with pytest.raises(ValueError, match="must name dimensions"):
        DR2(0.1, 0.1, fused=True)(problem, randn(1, 5))


def test_fusing_survives_a_change_in_torchs_private_parts(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDR_CACHE", str(tmp_path))
    monkeypatch.delattr(overreach, "allowed")
    problem, x0 = Problem(fn.L1(0.1)), randn(1, 5)
    with pytest.warns(UserWarning, match="cannot be stored: .*allowed"):
        fused = DR2(0.1, tol=0, max_iter=4, fused=True)(problem, x0).x
    torch.testing.assert_close(fused, DR2(0.1, tol=0, max_iter=4)(problem, x0).x)
    assert not list(tmp_path.iterdir())


class Shrink(fn.Function):
    def prox(self, x, step):
        return x / (1 + step)


def test_a_users_class_is_compiled_once_and_never_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDR_CACHE", str(tmp_path))
    counters = torch._dynamo.utils.counters
    counters.clear()
    for tau in (0.1, 0.2):
        problem, x0 = Problem(Shrink(), [Term(fn.L1(tau), offset=randn(1, 5))]), randn(1, 5)
        eager, fused = (DR2(tau, tol=0, max_iter=9, fused=f)(problem, x0).x for f in (False, True))
        torch.testing.assert_close(fused, eager)
    assert counters["stats"]["unique_graphs"] == 1
    assert not counters["graph_break"]
    assert not list(tmp_path.iterdir())


def test_deblur_is_the_same_fused():
    observed = blurred_cat(side=32)[0][:1]
    eager, fused = (deblur(observed, KERNEL, fused=each) for each in (False, True))
    torch.testing.assert_close(fused, eager, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", sorted(OPERATORS.keys() - {"sparse"}))
def test_the_forms_that_operators_take_for_the_compiler(name, monkeypatch):
    x = randn(*SHAPE)
    assert_same_when_compiling(OPERATORS[name]().prepare(x), x, monkeypatch)


@pytest.mark.parametrize(
    "boundary", ["symmetric", "reflect", "replicate", "circular", "zero", "valid"]
)
@pytest.mark.parametrize("size", [(4, 5), (7, 2), (1, 6)])
def test_the_forms_that_blurs_take_for_the_compiler(boundary, size, monkeypatch):
    x, kernel = randn(1, 2, 7, 6), randn(size[0], 1) * randn(size[1])
    for method in ("separable", "direct", "fft"):
        assert_same_when_compiling(op.Blur(kernel, boundary, method).prepare(x), x, monkeypatch)


def assert_same_when_compiling(operator, x, monkeypatch):
    y = torch.randn_like(operator(x))
    expected = operator(x), operator.adjoint(y, x.shape), operator.adjoint(operator(x), x.shape)
    with monkeypatch.context() as patch:
        patch.setattr(torch.compiler, "is_compiling", lambda: True)
        found = operator(x), operator.adjoint(y, x.shape), operator.gram(x)
    torch.testing.assert_close(found, expected)


def test_an_inner_loop_is_left_out_of_the_graph():
    sizes, x = [], randn(1, 6, 6)

    def count(graph, inputs):
        sizes.append(len(graph.graph.nodes))
        return graph

    prox = fn.TotalVariation(0.1).prox
    torch.testing.assert_close(torch.compile(prox, backend=count)(x, 1.0), prox(x, 1.0))
    assert sum(sizes) < 50


def test_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "/nonexistent")
    monkeypatch.setattr(TotalVariation, "break_even", 0)
    observed = blurred_cat(side=32)[0]
    assert torch.equal(deblur(observed, KERNEL), deblur(observed, KERNEL, fused=False))
    with pytest.raises(FusionError, match="'/nonexistent' was not found"):
        deblur(observed, KERNEL, fused=True)
