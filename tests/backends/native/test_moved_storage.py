"""Torch frees a storage that it moves. The engine must point into none that a user can reach."""

import pytest
import torch

from torchdr import DR1, DR2, FBF, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.backends.native import binding, sweeper
from torchdr.core.trees import tensors_of


def move(*tensors):
    """To new memory, as sharing does. What was there is spoilt, for runs without a sanitizer."""
    for tensor in tensors:
        storage = tensor.untyped_storage()
        size, held = storage.nbytes(), storage.clone()
        if storage.resizable() and not storage.is_shared():
            storage.fill_(255)
            storage.resize_(0)
            storage.resize_(size).copy_(held)


class Keeping(fn.Function):
    """Hands on all that it sees."""

    def __init__(self, seen):
        super().__init__()
        self.see = seen

    def prox(self, x, step):
        self.see(x, step, result := x / (1 + step))
        return result


def stated(b, see, own):
    def flipped(x):
        see(x, result := x.flip(-1))
        return result

    terms = [
        Term(fn.Huber(b + 1, b + 0.5), op.Diagonal(b) @ op.Blur(kernels.disk(1)), offset=b),
        Term(fn.KullbackLeibler(b), op.Diagonal(b)),
        Term(fn.L21(0.1), op.Gradient()),
    ]
    if own:
        terms += [
            Term(Keeping(see)),
            Term(fn.L1(), op.FromCallable(flipped, adjoint=flipped, norm=1)),
        ]
    return Problem(Keeping(see) if own else fn.LeastSquares(None, b), terms, linear=b)


@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("own", [False, True])
def test_everything_that_a_user_has_seen_moves_during_each_call(own, method, monkeypatch):
    """It moves after the addresses were taken, as when a DataLoader's thread sends it."""
    b, solver = torch.rand(2, 1, 20, 24), method(tol=1e-9, max_iter=23, rescale=False)
    seen = [b]
    problem = stated(b, lambda *tensors: seen.extend(tensors), own)

    def solve():
        with pytest.warns(UserWarning, match="did not converge"):
            first = solver(problem, b, callback=lambda now: seen.extend(tensors_of(now)))
        seen.extend(tensors_of(first))
        with pytest.warns(UserWarning, match="did not converge"):
            return solver(problem, first.x, state=first.state)

    def call(*arguments):
        move(*problem.buffers(), *seen)
        del seen[:-12]
        binding.call(*arguments)

    expected = solve()
    seen[:] = [b]
    monkeypatch.setattr(sweeper, "call", call)
    found = solve()
    assert found.form == ("mixed" if own else "native")
    torch.testing.assert_close(found[:6], expected[:6], atol=0, rtol=0)


def test_the_data_of_a_problem_on_the_graph_may_move(monkeypatch):
    b, kernel = torch.rand(1, 1, 12, 16), kernels.disk(1)
    fit = Term(fn.Saturated(fn.SquaredL2(b), b > 0.8), op.Blur(kernel, "circular"), offset=b)
    problem = Problem(fn.Box(0, 1), [fit, Term(fn.L21(0.1), op.Gradient(boundary="circular"))])
    solver = DR2(9.0, 0.3, tol=0, max_iter=5, splitting="graph")
    expected = solver(problem, b)
    monkeypatch.setattr(
        "torchdr.backends.native.graph.call",
        lambda *a: move(*problem.buffers()) or binding.call(*a),
    )
    assert expected.form == "native"
    torch.testing.assert_close(solver(problem, b)[:2], expected[:2], atol=0, rtol=0)


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("iterations", [1, 12])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("method", [DR1, DR2, FBF, Unrolled])
def test_no_result_shares_memory_with_an_input(method, given, iterations, fused):
    b, step = torch.rand(1, 1, 6, 6).double(), torch.tensor(0.1).double()
    problem = Problem(None, [Term(fn.Zero(), offset=b), Term(fn.Point(b))])
    if method is Unrolled:
        solver = Unrolled(DR1, iterations, 2)
    else:
        solver = method(
            *[step] * given * (1 if method is FBF else 2), tol=0, max_iter=iterations, fused=fused
        )

    def memory(tree):
        return {each.untyped_storage().data_ptr() for each in tensors_of(tree) if each.numel()}

    first = solver(problem, b)
    assert not memory(first) & memory((b, step))
    assert not memory(solver(problem, first.x, state=first.state)) & memory(first)
