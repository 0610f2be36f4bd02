"""The one loop that runs every solver."""

from torchdr.core.checks import readable
from torchdr.core.component import can_select
from torchdr.core.trees import taken
from torchdr.problem import Problem
from torchdr.solvers.control.adaptation import StepControl
from torchdr.solvers.control.stopping import Stopping
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.report import Report
from torchdr.solvers.types import Callback, Iterate, Solution, State, Status


def run(
    problem: Problem,
    form: Form,
    point: Iterate,
    first: int,
    control: StepControl,
    stopping: Stopping,
    callback: Callback | None,
) -> Solution:
    """Step from `point`, which has had `first` iterations, until every sample has finished."""
    report, done = Report(control.options, point.x), first
    may_shrink = form.shrinks and readable(point.x) and can_select(problem)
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
        point, answer = control.adapting_step(form, point, c) if adapts else form.step(point, c)
        control.track(point, done)
        stopped = callback is not None and callback(report.progress(done - 1, answer))
        if checks or stopped:
            otherwise = Status.STOPPED if stopped else Status.MAX_ITER
            verdict = stopping.judge(form, answer, done - first, otherwise)
            state = State(point, control.steps, done, control.anchor, form.name, control.limits)
            if solution := report.record(answer, verdict, state, done - first):
                return solution
            del state
        del answer  # The next steps need its memory.

        if may_shrink and (samples := report.drop_finished()) is not None:
            problem = problem.cast_like(point.x).select(samples, point.x)
            point = taken(samples, point)
            form = form.for_problem(problem, point)
            control.keep(samples, point)
            stopping.keep(samples)
