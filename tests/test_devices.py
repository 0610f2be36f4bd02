"""What a GPU would meet, shown with raised errors and with fake tensors."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.catalogue import OPERATORS, SHAPE
from tests.fake_cuda import fake_cuda
from tests.pictures import KERNEL, blurred_cat
from torchdr import DR1, DR2, Problem, Term, Unrolled, deblur
from torchdr import functions as fn
from torchdr.api import find_model
from torchdr.backends.native import binding
from torchdr.core import batch
from torchdr.imaging import restore
from torchdr.solvers.forms import tensor as forms


@pytest.fixture
def failing_compiler(monkeypatch):
    """Each compiled step raises the error in this list, inside one of the compiler's own."""
    errors = []

    def compiled(*arguments):
        errors.append(errors[0])
        try:
            raise errors[0]
        except Exception:
            raise RuntimeError("the backend failed") from None

    monkeypatch.setattr(forms, "_compiled", lambda: compiled)
    monkeypatch.setattr(binding, "library", lambda: None)
    return errors


@pytest.mark.parametrize("kind", [torch.OutOfMemoryError, torch.AcceleratorError])
def test_a_fault_of_the_device_while_compiling_keeps_its_name(kind, failing_compiler):
    failing_compiler.append(kind("on the device"))
    with pytest.raises(kind):
        DR1(fused=True)(Problem(fn.L1(), [Term(fn.SquaredL2())]), torch.ones(1, 3))


def test_an_automatic_compile_that_failed_is_not_tried_again(failing_compiler, monkeypatch):
    failing_compiler.append(FileNotFoundError("no compiler"))
    monkeypatch.setattr(restore, "_COMPILED_ON", {"cpu"})
    monkeypatch.setattr(restore, "_FAILED_TO_COMPILE", set())
    monkeypatch.setattr(find_model("paper"), "break_even", 0)
    observed = blurred_cat(side=32)[0]
    expected = deblur(observed, KERNEL, "paper", iterations=30, fused=False)
    for _ in range(2):
        assert torch.equal(deblur(observed, KERNEL, "paper", iterations=30), expected)
    assert len(failing_compiler) == 2


def test_the_shared_learned_model_stays_where_it_is():
    observed, network = blurred_cat(side=32)[0], find_model("learned").network
    expected = deblur(observed, KERNEL, "learned")
    deblur(observed.double(), KERNEL, "learned")
    with fake_cuda():
        assert deblur(torch.empty(observed.shape, device="cuda"), KERNEL, "learned").is_cuda
    assert {(p.device.type, p.dtype) for p in network.parameters()} == {("cpu", torch.float32)}
    assert torch.equal(deblur(observed, KERNEL, "learned"), expected)


class NoFloat64OnTheDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        on_device = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor) and t.is_cuda]
        assert not {t.dtype for t in on_device} & {torch.float64, torch.complex128}, function
        return result


@pytest.fixture
def like_mps(monkeypatch):
    """Torch has fake tensors only for CUDA, so that stands in for Apple's device."""
    monkeypatch.setattr(batch, "_WITHOUT_FLOAT64", {"cuda"})

    def run(work, shape):
        with fake_cuda(), NoFloat64OnTheDevice(), torch.no_grad():
            return work(torch.empty(shape, device="cuda"))

    return run


@pytest.mark.parametrize("name", sorted(OPERATORS.keys() - {"sparse", "callable"}))
def test_solvers_need_no_float64(name, like_mps):
    problem = Problem(fn.Box(0, 1), [Term(fn.L1(), OPERATORS[name]())], linear=1.0)
    for solver in (DR1(max_iter=11), DR2(0.1, max_iter=1), Unrolled(DR2, 1, 1)):
        assert like_mps(lambda x, solver=solver: solver(problem, x).x, SHAPE).is_cuda


# "poisson" calls torch.quantile, which itself uses float64 where the device has it.
@pytest.mark.parametrize("model", ["tv", "learned", "paper"])
def test_deblur_needs_no_float64(model, like_mps):
    find_model(model)
    options = {} if model == "learned" else {"iterations": 2}
    assert like_mps(lambda x: deblur(x, KERNEL, model, tile=48, **options), (3, 40, 90)).is_cuda
