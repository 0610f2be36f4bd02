"""The one loop that runs every solver."""

from collections.abc import Callable

from torchdr.solvers.control import StepControl
from torchdr.solvers.forms import TensorForm
from torchdr.solvers.report import Report
from torchdr.solvers.stopping import Stopping
from torchdr.solvers.types import Iterate, Progress, Solution, State, Status

Callback = Callable[[Progress], bool | None]


def run(
    form: TensorForm, point: Iterate, first: int, control: StepControl, callback: Callback | None
) -> Solution:
    """Step from `point`, which has had `first` iterations, until every sample has finished."""
    stopping, report = (
        Stopping(control.options, form.problem, control.norms),
        Report(control.options),
    )
    done = first
    while True:
        c = control.coefficients(done)
        pause = min(control.next_pause(done), first + stopping.next_check(done - first))
        steps = 1 if callback is not None else int(pause) - done
        done += steps
        adapts, checks = control.adapts_at(done), stopping.checks_at(done - first, point.x)
        if not (adapts or checks or callback is not None):
            point = form.advance(point, c, steps)
            control.track(point, done)
            continue

        point = form.advance(point, c, steps - 1)
        point, answer = form.step(point, c)
        control.track(point, done)
        stopped = callback is not None and callback(report.progress(done - 1, answer.x, answer.v))
        if not (adapts or checks or stopped):
            continue
        norms, position, verdict = form.norms_of(answer), (answer.x, *answer.v), None
        if checks or stopped:
            verdict = stopping.judge(answer, norms, Status.STOPPED if stopped else Status.MAX_ITER)
        del answer  # Its arguments take as much memory as the iterate.
        if adapts:
            point = control.adapt(form, point, position, norms, c)
        state = State(point, control.steps, done, control.stretch, form.name)
        if verdict and (solution := report.record(position, verdict, state, done - first)):
            return solution
        del position, state
