"""Finished samples leave the batch, and the others do not notice."""

import pytest
import torch

from tests.catalogue import FUNCTIONS, OPERATORS, SHAPE, randn
from torchdr import DR1, DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.component import can_select
from torchdr.solvers.forms.tensor import Form

SECOND = torch.tensor([1])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_for_one_sample(name):
    function, x = FUNCTIONS[name](), randn(*SHAPE)
    found = function.select(SECOND, x) if can_select(function) else pytest.skip("a callable")
    torch.testing.assert_close(found.resolvent(x[1:], 0.5), function.resolvent(x, 0.5)[1:])


@pytest.mark.parametrize("name", OPERATORS)
def test_a_term_for_one_sample(name):
    operator, x = OPERATORS[name](), randn(*SHAPE)
    term = Term(fn.Box(), operator, offset=torch.randn_like(operator(x)))
    torch.testing.assert_close(term.select(SECOND, x).argument(x[1:]), term.argument(x)[1:])


def test_a_vector_as_long_as_the_batch_is_not_mistaken_for_it():
    x, vector = randn(2, 2), torch.tensor([1.0, 2])
    term = Term(fn.Translated(fn.L1(vector), vector), op.Diagonal(vector), offset=vector)
    found = Problem(None, [term], linear=vector).select(SECOND, x)
    torch.testing.assert_close(
        found.objective(x[1:]), Problem(None, [term], linear=vector).objective(x)[1:]
    )


@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("fused", [None, False])
def test_the_batch_shrinks(method, fused, monkeypatch):
    b, weights = randn(6, 1, 8, 8), torch.tensor([0.001, 0.6, 0.001, 0.1, 0.001, 0.3])
    sizes, seen, start = [], [], Form.__init__

    def counting(self, method, problem):
        sizes.append(len(problem.f.observed))
        start(self, method, problem)

    def solve(part, **options):
        terms = [Term(fn.L21(weights[part]), op.Gradient())]
        return method(fused=fused)(
            Problem(fn.LeastSquares(None, b[part]), terms), b[part], **options
        )

    monkeypatch.setattr(Form, "__init__", counting)
    together = solve(slice(6), callback=seen.append)
    assert sizes[0] == 6 > 2 >= sizes[-1]
    assert torch.equal(seen[-1].x, together.x)
    for i in range(6):
        alone = solve(slice(i, i + 1))
        assert alone.iterations == together.iterations[i]
        torch.testing.assert_close(alone.x[0], together.x[i])
        torch.testing.assert_close(alone.state.point.v[0][0], together.state.point.v[0][i])
