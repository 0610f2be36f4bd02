"""Training leaves nothing behind, in any form."""

import gc

import pytest
import torch

from tests.launches import kernel_class
from torchdr import DR1, DR2, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op


def bytes_in_use():
    tensors = [each for each in gc.get_objects() if type(each) is torch.Tensor]
    storages = (a.untyped_storage() for a in tensors if a.layout == torch.strided and a.is_cpu)
    return sum({each.data_ptr(): each.nbytes() for each in storages}.values())


@pytest.mark.parametrize("fused", [False, None, "triton"])
@pytest.mark.parametrize("kind", ["unrolled", "mixed", "implicit", "take_steps"])
def test_memory_is_level_over_many_steps(kind, fused, monkeypatch):
    if fused == "triton":  # Its kernels need not run for that.
        pytest.importorskip("triton")
        monkeypatch.setattr(kernel_class(), "__getitem__", lambda *a: lambda *a, **k: None)
        monkeypatch.setattr("torchdr.solvers.forms.choice.fault_of", lambda *arguments: None)
    net, solver = Unrolled(DR1, 4, 2, fused=fused), DR2(0.5, 0.1, tol=0, max_iter=4, fused=fused)
    monkeypatch.setattr("torchdr.solvers.gradients.implicit._FEWEST_ALLOWED_STEPS", 10)
    weight = torch.nn.Parameter(torch.tensor(0.1))
    kernel = kernels.gaussian(3, 1.0).requires_grad_(kind == "mixed")

    def step():
        b = torch.rand(2, 1, 16, 16)
        fit = Term(fn.SquaredL2(), op.Blur(kernel), offset=b)
        problem = Problem(fn.Box(0, 1), [fit, Term(fn.L21(weight), op.Gradient())])
        if kind == "take_steps":
            solver.take_steps(problem, b).sum().backward()
        else:
            (solver if kind == "implicit" else net)(problem, b).x.sum().backward()

    step()
    gc.collect()
    before = bytes_in_use()
    for _ in range(10):
        step()
    gc.collect()
    assert bytes_in_use() <= before
