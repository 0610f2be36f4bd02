"""Replaying steps as CUDA graphs, and being captured in the caller's."""

import contextlib
import gc
import warnings
import weakref
from unittest import mock

import pytest
import torch

from tests.conftest import NEEDS_CUDA
from tests.launches import kernel_class
from tests.pictures import KERNEL, blurred_cat
from tests.pretend import pretended_gpu
from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.api import find_model


def problem_for(b, taps=5):
    fit = Term(fn.L1(), op.Blur(kernels.gaussian(taps, 2.0)), offset=b)
    terms = [fit, Term(fn.L1(0.01), op.Haar(2)), Term(fn.L21(0.01), op.Gradient())]
    return Problem(fn.Box(0, 1), terms).to(b.device)


class Device:
    """Counts steps. Those that are captured count only when their graph is replayed."""

    def __init__(self):
        self.steps, self.graphs, self.recording, self.refuses = 0, [], None, False

    def step(self, plan):
        plan.calls.append(self.launch)
        self.launch()

    def launch(self):
        if self.recording and self.refuses:
            raise RuntimeError("operation not permitted\nwhen capturing")
        (self.recording or self).steps += 1

    def new_graph(self):
        graph = mock.Mock(steps=0)
        graph.capture_begin.side_effect = lambda *a, **k: setattr(self, "recording", graph)
        graph.capture_end.side_effect = lambda: setattr(self, "recording", None)
        graph.replay.side_effect = lambda: setattr(self, "steps", self.steps + graph.steps)
        self.graphs.append(graph)
        return graph


@pytest.fixture
def counted(monkeypatch):
    from torchdr.backends.triton import repeater

    device, stream = Device(), mock.Mock()
    monkeypatch.setattr(repeater, "_SIDE_STREAMS", {})
    with mock.patch.multiple(
        torch.cuda,
        CUDAGraph=device.new_graph,
        Stream=mock.Mock,
        current_stream=lambda: stream,
        stream=lambda side: contextlib.nullcontext(),
        device=lambda index: contextlib.nullcontext(),
        is_current_stream_capturing=lambda: device.recording is not None,
    ):
        yield device, repeater.Repeater(torch.device("cuda"), [])


def test_a_stretch_that_recurs_becomes_one_graph(counted):
    device, repeater = counted
    stretches = [9] * 6 + [0, 1, 99, 99, 19]
    for k, steps in enumerate(stretches):
        repeater.run(device.step, steps)
        assert device.steps == sum(stretches[: k + 1])
    assert [(each.steps, each.replay.call_count) for each in device.graphs] == [
        (9, 3),
        (20, 8),
        (19, 1),
    ]
    assert device.graphs[1].capture_begin.call_args.args == (device.graphs[0].pool(),)
    assert repeater.notes == []


def test_a_failed_capture_loses_no_step_and_leaves_a_note(counted):
    device, repeater = counted
    device.refuses = True
    for _ in range(3):
        repeater.run(device.step, 70)
    assert (device.steps, len(device.graphs), device.recording) == (210, 1, None)
    assert ["(operation not permitted)" in each for each in repeater.notes] == [True]


def test_no_graph_is_made_inside_another_or_against_the_users_wish(counted, monkeypatch):
    device, repeater = counted
    device.recording = outer = mock.Mock(steps=0)
    repeater.run(device.step, 70)
    device.recording = None
    monkeypatch.setenv("TORCHDR_CUDA_GRAPHS", "0")
    type(repeater)(torch.device("cuda"), []).run(device.step, 80)
    assert (outer.steps, device.steps, device.graphs) == (70, 80, [])


@pytest.fixture
def gpu(monkeypatch):
    """A pretended one, whose kernels do nothing."""
    monkeypatch.setenv("TORCHDR_CUDA_GRAPHS", "0")
    monkeypatch.setattr(kernel_class(), "__getitem__", lambda *a: lambda *a, **k: None)
    monkeypatch.setattr("torchdr.solvers.forms.trial._agrees", lambda *arguments: True)
    with pretended_gpu() as pretence, torch.no_grad():
        yield pretence


@pytest.mark.filterwarnings("ignore::torchdr.ConvergenceWarning")
@pytest.mark.parametrize("taps", [5, 19])
@pytest.mark.parametrize("method", [DR1, DR2])
def test_under_capture_triton_runs_once_it_is_warm_and_says_so_before(method, taps, gpu):
    b = torch.rand(1, 1, 20, 24).cuda()
    problem = problem_for(b, taps)
    default, insisting = (method(0.5, 0.1, tol=0, max_iter=3, fused=f) for f in (None, "triton"))
    gpu.capturing = True
    with pytest.raises(ValueError, match="no such call has run before"):
        insisting(problem, b)
    cold = default(problem, b)
    assert (cold.form, "being captured" in cold.notes[0]) == ("tensor", True)
    gpu.capturing = False
    default(problem, b)
    gpu.capturing = True
    assert [each(problem, b).form for each in (default, insisting)] == ["triton"] * 2


@pytest.mark.parametrize("model", ["tv", "paper", "poisson", "learned"])
def test_a_captured_deblur_moves_nothing_and_asks_for_no_guesses(model, gpu, monkeypatch):
    # The pretended GPU launches nothing, so its results hold anything.
    monkeypatch.setattr("torchdr.imaging.restore.require", lambda *arguments: None)
    monkeypatch.setattr(find_model("learned"), "copies", {})  # Later tests must not get this one.
    image, kernel = blurred_cat(side=32)[0].cuda(), KERNEL.float().cuda()
    with warnings.catch_warnings(action="ignore"):
        deblur(image, kernel, model, guesses=False)
    gpu.capturing = True
    deblur(image, kernel, model, guesses={"flux", "jpeg", "offset"})
    weight = None if model == "learned" else 0.002
    deblur(image, kernel, model, 0.01, weight, bounds=(0, 2), guesses=False)
    with pytest.raises(ValueError, match="pass guesses=False"):
        deblur(image, kernel, model)
    with pytest.raises(ValueError, match="give a kernel"):
        deblur(image)


@NEEDS_CUDA
@pytest.mark.parametrize("taps", [5, 19])
def test_graphs_change_no_bit_on_any_stream(taps, monkeypatch):
    b = torch.rand(2, 1, 70, 90, device="cuda")
    solver, problem = DR1(0.5, 0.1, tol=0, max_iter=250), problem_for(b, taps)
    first = solver(problem, b)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        second = solver(problem, b)
    torch.cuda.synchronize()
    monkeypatch.setenv("TORCHDR_CUDA_GRAPHS", "0")
    expected = solver(problem, b).x
    for each in (first, second):
        assert (each.form, each.notes, torch.equal(each.x, expected)) == ("triton", (), True)


def test_a_repeater_s_graphs_die_with_it(counted):
    device, repeater = counted
    (own := type(repeater)(torch.device("cuda"), [])).run(device.step, 70)
    graph = weakref.ref(device.graphs.pop())
    del own
    gc.collect()
    assert graph() is None


@pytest.mark.parametrize("name", ["a wide image", "two stains", "denoising", "CT", "a mask"])
def test_nothing_is_uploaded_in_the_caller_s_graph(name, gpu, monkeypatch):
    monkeypatch.setattr("torchdr.imaging.restore.require", lambda *arguments: None)
    monkeypatch.setattr("torchdr.backends.rays._agrees", lambda *arguments: True)
    monkeypatch.setattr("torchdr.backends.rays.FAULTS", {})
    x, net = torch.rand(1, 1, 16, 16).cuda(), ReconstructionNet(layers=2).cuda()
    wide, stack = torch.rand(16, 2104).cuda(), torch.rand(2, 8, 16, 16).cuda()
    scans = {"denoising": op.Identity(), "CT": op.Radon(torch.arange(5.0), 24).cuda()}
    scan = scans.get(name, op.Diagonal(x > 0.5))
    calls = {
        "a wide image": lambda: deblur(wide, stack[0, 0, :3, :3], iterations=2, guesses=False),
        "two stains": lambda: deblur(stack, stack[0, :3, :3, :3], dims=3, guesses=False),
    }
    call = calls.get(name, lambda: net(scan(x), scan, x.shape, 0.1 if name == "a mask" else None))
    with warnings.catch_warnings(action="ignore"):
        call()
        gpu.capturing, gpu.transfers = True, []
        call()
    assert (gpu.transfers, gpu.waits) == ([], 0)


def test_a_sparse_matrix_that_learns_is_sorted_before_the_steps():
    matrix = torch.eye(6).roll(1, 0).to_sparse().requires_grad_()
    assert op.Matrix(matrix).prepare(torch.ones(1, 6)).transposed.is_coalesced()
