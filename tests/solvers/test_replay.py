"""A recorded step must do what the step itself does, and leave the user's tensors alone."""

import pytest
import torch

from tests.catalogue import FUNCTIONS, OPERATORS, SHAPE, randn
from torchdr import DR1, DR2, FBF, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.solvers import stepper
from torchdr.solvers.programs.folding import folded
from torchdr.solvers.programs.recording import Recording
from torchdr.solvers.programs.replay import Replay
from torchdr.solvers.types import copied, tensors_of


def assert_replay_changes_nothing(solver, problem, x0, monkeypatch):
    given = (x0, *problem.buffers())
    before = [t.clone() for t in given]
    replayed = solver(problem, x0)
    torch.testing.assert_close(list(given), before, rtol=0, atol=0)
    monkeypatch.setattr(stepper, "_FEWEST_REPLAYS", solver.max_iter + 1)
    plain = solver(problem, x0)
    torch.testing.assert_close(*((s.x, *tensors_of(s.state.point)) for s in (replayed, plain)))


@pytest.mark.parametrize("method", [DR1, DR2, FBF])
@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name, method, monkeypatch):
    problem = Problem(fn.Box(-1, 1), [Term(fn.Huber(), OPERATORS[name](), offset=0.3)])
    assert_replay_changes_nothing(method(tol=0, max_iter=26), problem, randn(*SHAPE), monkeypatch)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name, monkeypatch):
    function = FUNCTIONS[name]()
    function.max_iter = 2
    problem = Problem(function, [Term(function, offset=randn(*SHAPE), infconv=function)])
    assert_replay_changes_nothing(DR2(tol=0, max_iter=12), problem, randn(*SHAPE), monkeypatch)


@pytest.mark.parametrize("method", [DR1, DR2])
@pytest.mark.parametrize("shape", [(2, 1, 32, 48), (1, 1, 96, 112), (1, 1, 16, 16), (1, 3, 9, 5)])
def test_deblurring_with_a_relaxation_that_changes(method, shape, monkeypatch):
    b = randn(*shape)
    terms = [
        Term(fn.L1(), op.Blur(kernels.gaussian(9, 4.0)), offset=b),
        Term(fn.L1(0.1), op.Haar()),
        Term(fn.L21(0.1), op.Gradient()),
    ]
    solver = method(relaxation=lambda k: 1 + k % 3 / 4, tol=0, max_iter=14)
    assert_replay_changes_nothing(solver, Problem(fn.Box(0, 1), terms), b, monkeypatch)


def test_a_state_outlives_the_solve_that_resumes_it():
    problem, x0 = Problem(fn.L1(), [Term(fn.L21(), op.Gradient(), offset=1.0)]), randn(*SHAPE)
    solver = DR1(tol=0, max_iter=30)
    state = solver(problem, x0).state
    before = copied(state)
    solver(problem, x0, state=state)
    torch.testing.assert_close(state, before, rtol=0, atol=0)


def recorded(function, *inputs):
    with Recording(inputs) as recording:
        results = function(*inputs)
    return recording.program(results)


@pytest.mark.parametrize(
    "step",
    [
        lambda a, b: (b + 1, a * 2),
        lambda a, b: (b, a),
        lambda a, b: (torch.ops.aten.sub.Scalar(a, 1, 2), torch.div(2, b, rounding_mode="floor")),
        lambda a, b: (a + b, a),
        lambda a, b: (b.T, a.T + 1),
        lambda a, b: (a.T, (a * 2)[None].as_strided((1, 3, 3), (1, 3, 1)).exp().sin()[0]),
        lambda a, b: (a + a.T, b.roll(1, 0) - a),
        lambda a, b: (total := a + b, total),
        lambda a, b: (a.sum(0).expand(3, 3), torch.fft.ifft(torch.fft.fft(b).conj()).real),
        lambda a, b: (torch.ones_like(a).add_(b), torch.ones(3, 3).double().mul_(a)),
    ],
)
def test_results_that_feed_back_may_share_or_swap_memory(step):
    expected = randn(3, 3), randn(3, 3)
    inputs = copied(expected)
    replay = Replay(recorded(step, *inputs), inputs, feedback=True)
    for _ in range(3):
        expected = step(*expected)
        replay()
    torch.testing.assert_close(inputs, expected)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: [x * float(x.sum())],
        lambda x: [x[x > 0].sum() + x],
        lambda x: [x + torch.rand(3)],
        lambda x: [x * torch.tensor(2.0).add_(x.sum())],
        lambda x, total=torch.zeros(3): [x + total.add_(1)],  # noqa: B008
    ],
)
def test_a_step_that_would_not_repeat_is_refused(step):
    assert recorded(step, torch.randn(3)) is None


LOW, HIGH, ROW = torch.tensor(-0.5), torch.tensor([[0.25]]), torch.tensor([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("step", "saved"),
    [
        (lambda a, b: [a.clamp_min(LOW).clamp_max_(HIGH)], 1),
        (lambda a, b: [a.clamp_min(HIGH).clamp_max_(LOW)], 1),
        (lambda a, b: [a.add(LOW * b, alpha=3)], 1),
        (lambda a, b: [torch.addcmul(a, HIGH * b, a, value=-2)], 1),
        (lambda a, b: [a.clamp_min(LOW).clamp_max_(ROW)], 0),
        (lambda a, b: [a.clamp_min(LOW).clamp_max_(b[0, 0])], 0),
        (lambda a, b: [a[0].clamp_min(HIGH).clamp_max_(HIGH)], 0),
        (lambda a, b: [a + ROW * b], 0),
        (lambda a, b: [a + (LOW * b).T], 0),
        (lambda a, b: [a + (product := LOW * b), product], 0),
        (lambda a, b: [torch.addcmul(a, product := LOW * b, product)], 0),
        (lambda a, b: [LOW * b + a], 0),
        (lambda a, b: [a + LOW * (b > 0)], 0),
    ],
)
def test_kernels_are_merged_only_where_that_changes_nothing(step, saved):
    inputs = randn(3, 3).float(), randn(3, 3).float()
    program = recorded(step, *inputs)
    (replay := Replay(shorter := folded(program), inputs))()
    torch.testing.assert_close(replay.results, step(*inputs))
    assert len(program.calls) - len(shorter.calls) == saved
