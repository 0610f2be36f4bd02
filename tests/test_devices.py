"""What a GPU would meet, shown with raised errors and with fake tensors."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.catalogue import OPERATORS, SHAPE
from tests.fake_cuda import fake_cuda
from tests.launches import Launches
from tests.pictures import KERNEL, blurred_cat
from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, Unrolled, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.api import find_model
from torchdr.backends.native import binding
from torchdr.core import batch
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
    steps = 11 if name == "gradient 2" else 2  # Steps first adapt at 10, alike for any operator.
    for solver in (DR1(max_iter=steps), DR2(0.1, max_iter=1), Unrolled(DR2, 1, 1)):
        assert like_mps(lambda x, solver=solver: solver(problem, x).x, SHAPE).is_cuda


# "poisson" calls torch.quantile, which itself uses float64 where the device has it.
@pytest.mark.parametrize("model", ["tv", "learned", "paper"])
def test_deblur_needs_no_float64(model, like_mps):
    find_model(model)
    options = {} if model == "learned" else {"iterations": 2}
    assert like_mps(lambda x: deblur(x, KERNEL, model, tile=48, **options), (3, 40, 90)).is_cuda


@pytest.mark.parametrize("method", [DR1, DR2])
def test_networks_read_nothing_on_the_host(method):
    x, mask = torch.rand(2, 1, 16, 16), op.Diagonal(torch.rand(16, 16) < 0.5)
    problem = Problem(fn.Box(0, 1), [Term(fn.L21(), op.Gradient())])
    layers, net = Unrolled(method, 2, 1, tau=0.1, sigma=0.1), ReconstructionNet(method=method)
    assert Launches().of(lambda: layers(problem, x).x.sum().backward()).reads == 0
    for operator in (mask, mask @ op.Fourier(centred=True)):
        assert Launches().of(lambda A=operator: net(A(x), A, x.shape)).reads == 0


# What `torch.use_deterministic_algorithms` lists as an error on CUDA, for a forward pass.
NOT_DETERMINISTIC = {
    "median",
    "nanmedian",
    "kthvalue",
    "cumsum",
    "histc",
    "bincount",
    "put_",
    "scatter_reduce",
}


@pytest.mark.parametrize("model", ["tv", "poisson", "paper", "learned", None])
def test_deblurring_uses_only_deterministic_operations(model):
    image = blurred_cat(side=64)[0]
    image[1, 9, 9], image[:, 20:26, 20:26] = 1, 1
    count = Launches().of(lambda: deblur(image, KERNEL, model) if model else deblur(image))
    assert not NOT_DETERMINISTIC & set(count.names)


@pytest.mark.parametrize("kernel", [kernels.gaussian(9, 2.0), kernels.disk(1), KERNEL])
def test_fake_cuda_takes_the_blur_that_real_cuda_would(kernel, monkeypatch):
    """No values decide it, so it cannot differ where there are some."""
    monkeypatch.setattr("torchdr.operators.blur.readable", lambda tensor: True)
    monkeypatch.setattr("torchdr.operators.blur.rank_one_factors", pytest.fail)
    blur = op.Blur(kernel)
    with fake_cuda():
        assert blur(torch.empty(1, 1, 20, 20, device="cuda")).is_cuda


@pytest.mark.filterwarnings("ignore::torchdr.ConvergenceWarning")
@pytest.mark.parametrize("name", OPERATORS)
def test_a_default_solve_takes_no_median_with_indices(name):
    """Deterministic CUDA refuses those."""
    x = torch.zeros(SHAPE, dtype=torch.float64)
    operator = OPERATORS[name]()
    fit = Term(fn.SquaredL2(), operator, offset=torch.randn_like(operator(x)))
    names = Launches().of(lambda: DR1(max_iter=10, fused=False)(Problem(fn.L1(), [fit]), x)).names
    assert not {"median", "nanmedian", "kthvalue"} & set(names)


def test_compiling_leaves_what_looks_at_its_data_as_it_is():
    def record(graph, inputs):
        graphs.append(graph)
        return graph

    graphs, image = [], blurred_cat(side=32)[0][:1]
    image[0, 13, 10] = 1  # A stuck pixel.
    problem = Problem(fn.LeastSquares(None, image), [Term(fn.L21(0.01), op.Gradient())])
    for call in (lambda x: deblur(x, KERNEL, iterations=3), lambda x: DR2(tol=0.1)(problem, x).x):
        assert torch.equal(torch.compile(call, backend=record)(image), call(image))
    assert graphs == []
