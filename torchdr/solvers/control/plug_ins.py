"""The steps of a problem with a denoiser, whose strength they would otherwise change.

A network that ignores its step stands for another operator at each step. So unless the user gives
that step, it is 1, and the problem alone sets the fixed point.
"""

import torch
from torch import Tensor, nn

from torchdr.problem import Problem
from torchdr.solvers.control.steps import StepPlan, load, usable_norms


def ignores_step(part: nn.Module | None) -> bool:
    return part is not None and any(getattr(a, "ignores_step", False) for a in part.modules())


def with_unit_steps(plan: StepPlan, problem: Problem, x: Tensor) -> StepPlan:
    if not ignores_step(problem) or (plan.tau is not None and plan.sigma is not None):
        return plan
    if any(ignores_step(term.infconv) for term in problem.terms):
        raise ValueError("a PlugIn as an infconv has no step of its own; give tau and sigma")
    norms = usable_norms(problem, x).detach().expand(len(x), -1)
    tau, sigma = plan.tau, plan.sigma
    if tau is None and ignores_step(problem.f):
        tau = norms.new_ones(len(x))
    is_fixed = [ignores_step(term.g) for term in problem.terms]
    if sigma is None and any(is_fixed):
        fixed = torch.stack([norms.new_full((), each) for each in is_fixed])
        taken = load(fixed, norms)[:, None]
        # The other terms share what is left of the bound, or as much again if τ is free.
        room = taken if tau is None else (plan.product / tau[:, None] - taken).maximum(taken / 100)
        sigma = fixed + (1 - fixed) * room / (max(is_fixed.count(False), 1) * norms.square())
    return plan._replace(tau=tau, sigma=sigma)
