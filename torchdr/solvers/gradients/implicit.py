"""Gradients of a solution, from the equation it solves and not from the way there.

A solution is a fixed point z = T(z, θ) of the step. A gradient g with respect to z becomes one
with respect to θ through the u with u = g + Jᵀu, where J = ∂T/∂z. That is found by repeating the
reverse of a single step, so the memory does not depend on the number of iterations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchdr.core.batch import choose, flat, norm, to_pairs
from torchdr.core.trees import copied, map_tensors, tensors_of
from torchdr.core.warn import warn
from torchdr.solvers.control.plug_ins import ignores_step
from torchdr.solvers.control.steps import coefficients, load
from torchdr.solvers.forms.node import (
    Node,
    Optionals,
    of_constants,
    own_copy,
    shapes_of_constants,
    zeros_for,
)
from torchdr.solvers.forms.passes import new_gradients, new_tape, record
from torchdr.solvers.forms.reversible import ReversibleForm
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.types import (
    Coefficients,
    ConvergenceWarning,
    Iterate,
    Options,
    Solution,
    State,
    Steps,
)

# The iteration looks at its error after so many steps, or after this share of those so far.
_STEPS_BETWEEN_READS, _SHARE_BETWEEN_READS = 10, 0.1
_FEWEST_ALLOWED_STEPS = 1000

Map = Callable[[Tensor], Tensor]


def attach_gradient(form: Form, options: Options, norms: Tensor, solution: Solution) -> Solution:
    """The same solution, differentiable with respect to whatever in the problem needs it."""
    point, iteration = solution.state.point, solution.state.iteration
    with torch.no_grad():  # The answer has met the tolerance, and the iterate may lag behind it.
        point = form.method.resume(
            form.problem, point._replace(x=solution.x, v=solution.v, extra=())
        )
    steps = solution.state.steps  # A denoiser's fixed point depends on them.
    steps = steps if ignores_step(form.problem) else _steps_for_the_gradient(solution.state, norms)
    steps = map_tensors(Tensor.detach, steps)
    c = coefficients(steps, norms.detach(), point, options.inner_tol(iteration))
    if isinstance(form, ReversibleForm):
        node = _OnBackend(form, options, point, c)
        answer: Sequence[Tensor] = node.recorded(*form.parts.main.constants())
    else:
        answer = _by_autograd(form, options, point, c)
    if not any(each.requires_grad for each in answer):
        return solution
    pairs = zip((solution.x, *solution.v), answer, strict=True)
    x, *v = (value + (each - each.detach()) for value, each in pairs)
    return solution._replace(x=x, v=tuple(v))


def _steps_for_the_gradient(state: State, norms: Tensor) -> Steps:
    """Halfway, in logarithms, between the first steps and the last. Any have the same fixed point.

    The last ones are tuned to the error that was left, but the gradient's iteration starts afresh.
    With them, it takes five to seven times as long for total variation.
    """
    tau, sigma, relaxation = state.steps
    if state.limits is None or not sigma.numel():
        return state.steps
    halfway = (sigma * state.limits.first_sigma).sqrt()
    return Steps(tau * load(sigma, norms) / load(halfway, norms), halfway, relaxation)


class _OnBackend(Node):
    """From the problem's constants to the answer at the fixed point."""

    def __init__(
        self, form: ReversibleForm, options: Options, point: Iterate, c: Coefficients
    ) -> None:
        self.form, self.options, self.point, self.c = form, options, copied(point), c
        self.lock, self.watched = form.lock, form.tensors_of_operators()

    def on_backend(
        self, inputs: Any, is_recorded: bool
    ) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return copied((self.point.x, *self.point.v)), []

    def reverse(self, inputs: Any, kept: Any, gradients: Any, wanted: Sequence[bool]) -> Optionals:
        main, sweeps, point, c = self.form.main, self.form.sweeps, self.point, self.c
        main.set_steps(c.tau, c.sigma, c.relaxation)
        record(main, sweeps, copied(point), tape := new_tape(point, sweeps))
        described = self.form.parts.main
        unwanted = shapes_of_constants(described, [False] * len(wanted))
        back = new_gradients(main, point, [None] * len(tensors_of(point)), unwanted)
        seeds = zip(tape.arguments, gradients, strict=True)
        back.seeds = {key: own_copy(g, g) for key, g in seeds if g is not None}
        arrays = tensors_of((back.x, *back.v, back.u, back.adjoint_sum))

        def advance(steps: int) -> Sequence[Tensor]:
            main.reverse(sweeps, tape, back, steps)
            return copied(tuple(arrays))

        for array, value in zip(arrays, _limit(advance, self.options, c), strict=True):
            array.copy_(value)
        back.constants = zeros_for(main, shapes_of_constants(described, wanted), point.x)
        main.reverse(sweeps, tape, back)
        return of_constants(back.sums(), inputs)

    def as_tensor_ops(self, inputs: Any) -> Sequence[Tensor]:
        return _by_autograd(self.form.with_constants(inputs), self.options, self.point, self.c)


def _by_autograd(form: Form, options: Options, point: Iterate, c: Coefficients) -> list[Tensor]:
    """Each correction z ← z + (I − J)⁻¹(T(z) − z) is 0, and makes one more derivative exact.

    The graphs are built now, so the gradient is that of the problem as it was solved.
    """
    parts = tensors_of(point)

    def pieces(z: Tensor) -> list[Tensor]:
        cut = z.split([each[0].numel() * (1 + each.is_complex()) for each in parts], 1)
        return [_shaped_like(each, like) for each, like in zip(cut, parts, strict=True)]

    def step(z: Tensor) -> tuple[Tensor, list[Tensor]]:
        members = iter(pieces(z))
        moved, answer = form.step(map_tensors(lambda _: next(members), point), c)
        return _joined(tensors_of(moved)), [answer.x, *answer.v]

    z0 = _joined(parts)
    if not (moved := step(z0)[0]).requires_grad:
        return [point.x, *point.v]
    z1 = z0 + (first := moved - moved.detach())
    second = (change := step(z1)[0] - z1) - change.detach()
    # J has a graph of its own, which no backward pass of the caller's reaches, or frees.
    aside = z0 + (moved - moved.detach())
    inverse = _Inverse(
        step(aside)[0], aside, lambda each: _joined(_limit(each, options, c)), pieces
    )
    _pass_through(inverse.transposed_after_the_first_pass, first)
    _pass_through(inverse.transposed, second)
    return step(z1 + second)[1]


@dataclass
class _Inverse:
    """(I − J)⁻¹, where J is the derivative of `moved` by `z`."""

    moved: Tensor
    z: Tensor
    limit: Callable[[Callable[[int], Sequence[Tensor]]], Tensor]
    pieces: Callable[[Tensor], Sequence[Tensor]]
    has_graph: bool = False
    """Whether a backward pass has been recorded, so that a second can follow."""

    def transposed(self, g: Tensor) -> Tensor:
        return _linear(self._series(self._pull, g), g, self.forward)

    def transposed_after_the_first_pass(self, g: Tensor) -> Tensor:
        """In the first pass, all that reaches the first correction is the second one's error."""
        is_later, self.has_graph = self.has_graph, self.has_graph or torch.is_grad_enabled()
        return self.transposed(g) if is_later else _linear(g.detach(), g, self.forward)

    def forward(self, g: Tensor) -> Tensor:
        """J is the transpose of Jᵀ."""
        with torch.enable_grad():
            pulled = self._pull(u := self.z + 0, create_graph=True)
        value = self._series(lambda w: torch.autograd.grad(pulled, u, w, retain_graph=True)[0], g)
        return _linear(value, g, _refuse)

    def _pull(self, u: Tensor, create_graph: bool = False) -> Tensor:
        options: dict[str, Any] = {
            "retain_graph": True,
            "create_graph": create_graph,
            "materialize_grads": True,
        }
        return torch.autograd.grad(self.moved, self.z, u, **options)[0]

    def _series(self, apply: Map, g: Tensor) -> Tensor:
        """g + apply(g) + apply(apply(g)) + ..."""
        u = g = g.detach()

        def advance(steps: int) -> Sequence[Tensor]:
            nonlocal u
            for _ in range(steps):
                u = g + apply(u)
            return self.pieces(u)

        return self.limit(advance)


def _linear(value: Tensor, argument: Tensor, transposed: Map) -> Tensor:
    """The value of a linear map, which passes gradients on to its argument."""
    if not (torch.is_grad_enabled() and argument.requires_grad):
        return value
    zero = argument - argument.detach()
    _pass_through(transposed, zero)
    return value + zero


def _pass_through(linear: Map, tensor: Tensor) -> None:
    """Its gradient goes through this map. Autograd may give None for a gradient of 0."""
    tensor.register_hook(lambda gradient: None if gradient is None else linear(gradient))


def _refuse(gradient: Tensor) -> NoReturn:
    raise NotImplementedError(
        "a solver has first and second derivatives, but no third; use Unrolled"
    )


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([flat(to_pairs(each) if each.is_complex() else each) for each in parts], 1)


def _shaped_like(piece: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.complex(*piece.reshape(*like.shape, 2).unbind(-1))
    return piece.reshape(like.shape).to(like.dtype)


def _limit(
    advance: Callable[[int], Sequence[Tensor]], options: Options, c: Coefficients
) -> Sequence[Tensor]:
    """Where an iteration settles, for each sample by itself. `advance` takes so many steps."""
    tol, count = max(options.tol, 10 * torch.finfo(c.tau.dtype).eps), 0
    result: Sequence[Tensor] = ()
    done = c.tau.new_zeros(len(c.tau), dtype=torch.bool)
    while count < max(options.max_iter, _FEWEST_ALLOWED_STEPS):
        steps = max(_STEPS_BETWEEN_READS, int(_SHARE_BETWEEN_READS * count))
        previous, u, count = advance(steps - 1), advance(1), count + steps
        result = [choose(done, a, b) for a, b in zip(result or u, u, strict=True)]
        change = _length([a - b for a, b in zip(u, previous, strict=True)], c)
        if (done := done | ~(change > tol * _length(u, c))).all():
            return result
    if options.tol > 0:
        warn(
            "the implicit gradient did not converge; raise max_iter, or check that the solution "
            "is unique",
            ConvergenceWarning,
        )
    return result


def _length(u: Sequence[Tensor], c: Coefficients) -> Tensor:
    """The norm of the parts that belong to x and the vᵢ, in the metric of the steps."""
    parts = zip(u, (c.tau, *c.sigma), strict=False)
    return torch.stack([norm(part * step.sqrt()) for part, step in parts]).norm(dim=0)
