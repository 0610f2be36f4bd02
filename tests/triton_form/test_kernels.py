"""The Triton form on the interpreter, held to the tensor form iterate by iterate."""

import warnings

import pytest
import torch

from tests.catalogue import FUNCTIONS, OPERATORS, SHAPE, randn
from tests.native.test_against_tensor_form import Draw
from tests.native.test_graph_form import assert_same_on_the_graph, drawn
from tests.pictures import KERNEL, blurred_cat
from torchdr import DR1, DR2, Problem, Term, deblur
from torchdr import functions as fn
from torchdr import operators as op

pytestmark = pytest.mark.filterwarnings("error:a Triton kernel", "ignore::RuntimeWarning")


@pytest.fixture
def _untried(monkeypatch):
    """These tests compare the forms themselves, so the trial at first use would only cost time."""
    monkeypatch.setattr("torchdr.solvers.forms.choice.fault_of", lambda *arguments: None)


def assert_same_iterates(method, problem, x0, iterations=2):
    solutions = [
        method(sigma=0.4, tol=0, max_iter=iterations, fused=fused)(problem, x0)
        for fused in ("triton", False)
    ]
    assert solutions[0].form == "triton"
    rounding = 2e3 * torch.finfo(x0.dtype).eps
    found, expected = ((s.x, s.v, s.state.point) for s in solutions)
    torch.testing.assert_close(found, expected, atol=rounding, rtol=rounding)


@pytest.mark.usefixtures("_untried", "_short_programs")
@pytest.mark.parametrize("seed", range(14))
def test_random_problems(seed):
    draw = Draw(seed)
    shape = draw.choice([(2, 1, 17, 19), (1, 2, 3, 7, 8), (3, 300), (2, 2, 1, 5), (1, 3, 9, 13)])
    x0 = draw.tensor(shape).to(draw.choice([torch.float32, torch.float64]))
    problem = draw.problem(x0, draw.choice([0, 0, 0.3]))
    problem.terms.append(Term(fn.L21(0.1), op.Gradient(min(len(shape) - 1, 2))))
    assert_same_iterates((DR1, DR2)[seed % 2], problem, x0, 3)


@pytest.mark.usefixtures("_untried")
@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator(name):
    b = randn(*SHAPE)
    assert_same_iterates(DR1, Problem(None, [Term(fn.Huber(), OPERATORS[name](), offset=0.1)]), b)


@pytest.mark.usefixtures("_untried")
@pytest.mark.parametrize(
    "name",
    ["zero", "l1 per element", "l21", "squared", "huber", "kl", "box", "least squares", "ball"],
)
def test_every_prox(name):
    function, b = FUNCTIONS[name](), randn(*SHAPE)
    assert_same_iterates(DR2, Problem(function, [Term(function, offset=b)]), b)


@pytest.mark.usefixtures("_untried", "_short_programs")
@pytest.mark.parametrize("seed", range(6))
def test_the_graph(seed):
    assert_same_on_the_graph(*drawn(seed, sides=(1, 3, 5)), 3, "triton", "triton")


def test_the_graph_at_an_odd_width_and_deblur():
    b = torch.rand(1, 2, 5, 7)
    fit = Term(fn.SquaredL2(), op.Blur(torch.rand(2, 3, 2), "circular"), offset=b)
    problem = Problem(None, [fit, Term(fn.L21(0.1, (1, 2)), op.Gradient(boundary="circular"))])
    assert_same_on_the_graph(problem, b, (5.0, 0.3), 3, "triton", "triton")
    observed = blurred_cat(side=32)[0][:1]
    for model in ("tv", "poisson", "paper"):
        found, expected = (
            deblur(observed, KERNEL, model, iterations=2, fused=f) for f in ("triton", False)
        )
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_automatic_steps_and_a_batch_that_shrinks():
    b = randn(2, 1, 6, 6)
    terms = [Term(fn.L21(torch.tensor([1e-3, 0.2])), op.Gradient())]
    found, expected = (
        DR1(tol=1e-3, fused=each)(Problem(fn.LeastSquares(None, b), terms), b)
        for each in ("triton", False)
    )
    assert found.iterations[0] != found.iterations[1]
    torch.testing.assert_close(found[:6], expected[:6])


@pytest.mark.parametrize("fault", ["gave a wrong step", "did not compile"])
@pytest.mark.parametrize("kernel", ["primal", "dual", "adjoint", "gram"])
def test_a_bad_kernel_is_caught_and_warned_of_once(kernel, fault, monkeypatch):
    from torchdr.backends.triton import sweeper

    def launch(function, like, size, *arguments, plain=sweeper.launch):
        plain(function, like, size, *arguments)
        if function is getattr(sweeper.sweeps, kernel):
            if fault == "did not compile":
                raise RuntimeError("ptxas failed")
            (arguments[1][0] if kernel == "dual" else arguments[kernel != "gram"]).mul_(1.05)

    monkeypatch.setattr(sweeper, "launch", launch)
    b = torch.rand(1, 1, 6, 6)
    problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(0.1), op.Gradient())])
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [DR1(tol=0, max_iter=3, fused="triton")(problem, b) for _ in range(2)]
    assert [fault in str(each.message) for each in caught] == [True]
    assert [each.form for each in found] == ["tensor"] * 2
    assert fault in found[1].notes[0]
    assert torch.equal(found[1].x, DR1(tol=0, max_iter=3, fused=False)(problem, b).x)


def test_asking_for_triton_where_it_cannot_run(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(ValueError, match="needs CUDA tensors"):
        DR1(fused="triton")(Problem(None, [Term(fn.L1())]), torch.ones(1, 2))
    with pytest.raises(ValueError, match="fused must be"):
        DR1(fused="cuda")
