"""Plans that outlive a call: they are used again, never stale, and die with their owner."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

from torchdr import DR1, DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

pytestmark = pytest.mark.usefixtures("_untried")


def drawn(device, taps=3, side=10):
    """Every constant is new, and `weight` learns."""
    b, kernel = torch.rand(2, 1, side, 9, device=device), torch.rand(taps, taps, device=device)
    weight, mask = torch.rand((), device=device).requires_grad_(), op.Diagonal(torch.rand_like(b))
    fit = Term(fn.SquaredL2(), mask @ op.Blur(kernel / kernel.sum(), "zero"), offset=b)
    variation = Term(fn.L21(0.1 * weight), float(1 + torch.rand(())) * op.Gradient())
    return Problem(fn.Box(0, 0.5 + torch.rand(())), [fit, variation]).to(device), b, weight


def step(net, problem, b, weight):
    solution = net(problem, b, keep_layers=True)
    loss = sum(each.square().sum() for each in solution.layers)
    return solution.x, torch.autograd.grad(loss, [weight, *net.parameters()], retain_graph=True)


@pytest.fixture
def worked_out():
    from torchdr.backends.triton.plan import Plan

    with mock.patch.object(Plan, "launch", autospec=True, side_effect=Plan.launch) as launch:
        yield launch


@pytest.mark.parametrize("taps", [3, 19])
@pytest.mark.parametrize("method", [DR1, DR2])
def test_a_second_step_replays_the_first_one_s_plan_on_its_own_constants(
    method, taps, device, worked_out
):
    net, plain = (Unrolled(method, 3, 2, fused=each).to(device) for each in ("triton", False))
    results, counts = [], []
    for _ in range(2):
        case = drawn(device, taps)
        results.append((step(net, *case), step(plain, *case)))
        counts.append(worked_out.call_count - sum(counts))
    for found, expected in results:  # The first must not have changed since.
        torch.testing.assert_close(found, expected, atol=2e-4, rtol=2e-4)
    assert counts[1] < counts[0] / 4


def test_two_calls_may_wait_for_one_backward_pass(device):
    gradients, cases = [], [drawn(device), drawn(device)]
    for fused in ("triton", False):
        net = Unrolled(DR2, 3, 2, fused=fused).to(device)
        loss = sum(net(problem, b).x.square().sum() for problem, b, _ in cases)
        gradients.append(torch.autograd.grad(loss, [each[2] for each in cases], retain_graph=True))
    torch.testing.assert_close(*gradients, atol=2e-4, rtol=2e-4)


@torch.no_grad()
def test_the_cache_is_small_is_not_copied_and_dies_with_its_network(device):
    net = Unrolled(DR2, 1, 2, fused="triton").to(device)
    keys = list(net.state_dict())
    for side in range(4, 10):
        net(*drawn(device, side=side)[:2])
    assert (len(net.plans.kept), list(net.state_dict())) == (4, keys)
    assert not copy.deepcopy(net).plans.kept
    assert not pickle.loads(pickle.dumps(net)).plans.kept
    plan = weakref.ref(next(iter(net.plans.kept.values())))
    del net
    gc.collect()
    assert plan() is None


@pytest.mark.parametrize("splitting", ["terms", "graph"])
def test_a_solver_keeps_the_plan_of_its_graphs(splitting, device, monkeypatch):
    for module in ("sweeper", "graph"):
        monkeypatch.setattr(f"torchdr.backends.triton.{module}.uses_graphs", lambda device: True)
    options = {"tol": 0, "max_iter": 4, "splitting": splitting}
    solver, plain = (DR2(0.5, 0.1, fused=each, **options) for each in ("triton", False))
    kept = []
    for _ in range(2):
        b, kernel = torch.rand(1, 1, 8, 8, device=device), torch.rand(3, 3, device=device) / 4
        fit = Term(fn.SquaredL2(), op.Blur(kernel, "circular"), offset=b)
        variation = Term(fn.L21(float(torch.rand(())), (1, 2)), op.Gradient(boundary="circular"))
        problem = Problem(fn.Box(0, 1), [fit, variation])
        torch.testing.assert_close(solver(problem, b).x, plain(problem, b).x)
        kept += solver.plans.kept.values()
    assert len(kept) == 2
    assert kept[0] is kept[1]


def test_two_threads_never_share_a_plan():
    from torchdr.backends.plans import Plans

    (plans := Plans()).keep("key", "plan")
    with ThreadPoolExecutor(2) as pool:
        assert sorted(map(str, pool.map(plans.take, ["key"] * 2))) == ["None", "plan"]


def test_rocm_gets_only_options_that_it_knows(device, worked_out, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    DR2(0.5, 0.1, tol=0, max_iter=1, fused="triton")(*drawn(device)[:2])
    assert not any(call.kwargs for call in worked_out.call_args_list)
