"""A fixed number of solver steps as a network, with learnable steps that stay admissible."""

import ctypes
import math
import platform
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchdr.core.checks import as_positive, check_count, on_host, readable
from torchdr.core.warn import warn
from torchdr.problem import Problem
from torchdr.problem.statement import Unknowns
from torchdr.solvers.base import Solver
from torchdr.solvers.control import residual
from torchdr.solvers.control.steps import (
    check_relaxation,
    coefficients,
    load,
    summable_tolerance,
    usable_norms,
)
from torchdr.solvers.forms.tensor import Form
from torchdr.solvers.methods.dr1 import DR1
from torchdr.solvers.methods.dr2 import DR2
from torchdr.solvers.rewritten import Rewritten, for_each_distinct
from torchdr.solvers.types import Anchor, Answer, Iterate, Solution, State, Status, Steps

# Far above float32's rounding, so that the strict inequalities survive the cast.
_MARGIN = 1e-5
# A σᵢ can move by e²⁰ either way, which keeps every step finite and positive in float32.
_LOG_RANGE = 20.0
_STARTING_FILL = 0.9

_Outcome = tuple[Iterate, Answer | None, list[Tensor]]


class Unrolled(nn.Module):
    """`layers` steps of DR1 or DR2, whose τ, σᵢ and λ are the parameters.

    For any finite parameters, each layer has 0 < λ < 2 and τΣσᵢ‖Lᵢ‖² < `bound`, with the norms
    of the problem that it is called on: the parameters set each σᵢ, λ/2 and the fraction of the
    bound that is used, and τ follows.

    Args:
        method: `DR1` or `DR2`.
        layers: The number of steps.
        terms: The number of terms in the problems to solve.
        bound: 4 for DR1 and 1/4 for DR2 by default. DR2 takes up to 1 without an infconv.
        tau, sigma, relaxation: The untrained steps. By default they use 90% of the bound, with
            τ‖Lᵢ‖ and σᵢ‖Lᵢ‖ of like size.
        shared: Use one set of steps for all layers.
        checkpoint: Recompute layers in the backward pass instead of storing them.

    Example:
        >>> net, b = Unrolled(DR1, layers=5, terms=1), torch.rand(2, 1, 8, 8)
        >>> problem = Problem(fn.LeastSquares(None, b), [Term(fn.L21(0.1), op.Gradient())])
        >>> net(problem, b).x.var().backward()
        >>> net.raw_sigma.grad.shape
        torch.Size([5, 1])
    """

    start_tau: Tensor
    start_sigma: Tensor

    def __init__(
        self,
        method: type[Solver],
        layers: int,
        terms: int,
        bound: float | None = None,
        *,
        tau: float | None = None,
        sigma: float | Sequence[float] | None = None,
        relaxation: float = 1.5,
        shared: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if not (isinstance(method, type) and issubclass(method, DR1 | DR2)):
            raise TypeError(f"method must be the class DR1 or DR2, not {method!r}")
        check_count("layers", layers)
        check_count("terms", terms)
        check_relaxation(relaxation)
        self.bound = method.bound if bound is None else float(bound)
        if not 0 < self.bound <= method.bound_without_infconv:
            raise ValueError(
                f"bound must lie in (0, {method.bound_without_infconv:g}] for {method.__name__}, "
                f"not {bound}"
            )
        self.method, self.layers, self.terms, self.checkpoint = method, layers, terms, checkpoint
        self.register_buffer("start_tau", _starting("tau", tau, ()))
        self.register_buffer("start_sigma", _starting("sigma", sigma, (terms,)))
        self.register_buffer("start_relaxation", _starting("relaxation", relaxation, ()))
        self.given_both = tau is not None and sigma is not None
        # All three are departures from the untrained steps, so weight decay leads back to those.
        rows = 1 if shared else layers
        self.raw_sigma = nn.Parameter(torch.zeros(rows, terms))
        self.raw_product = nn.Parameter(torch.zeros(rows))
        self.raw_relaxation = nn.Parameter(torch.zeros(rows))
        self.register_state_dict_post_hook(_note_method)
        self.register_load_state_dict_pre_hook(_check_method)

    def steps(self, problem: Problem | Sequence[Problem], x0: Unknowns) -> Steps:
        """τ (layers,), σ (layers, terms) and λ (layers,), as a call with these arguments uses.

        If an operator differs between samples, τ is (layers, B) and σ is (layers, B, terms).
        """
        task = Rewritten(self._one_for_each_layer(problem), x0)
        return self._steps(self._norms(task.problems, task.x), task.x.real.dtype)

    def forward(
        self,
        problem: Problem | Sequence[Problem],
        x0: Unknowns,
        *,
        state: State | None = None,
        keep_layers: bool = False,
    ) -> Solution:
        """Run the layers on one problem, or on one for each layer.

        With `keep_layers`, the solution's `layers` holds the x of every layer.
        """
        task = Rewritten(self._one_for_each_layer(problem), x0)
        task.make_real()
        problems, prepared, x = task.problems, task.prepared, task.x
        norms = self._norms(problems, x)
        steps = self._steps(norms, x.dtype)
        method: Any = self.method
        recompute = self.checkpoint and torch.is_grad_enabled()

        def run(point: Iterate, first: int, count: int) -> _Outcome:
            answer, outputs = None, []
            if recompute:
                _release_free_pages(point.x)
            for k in range(first, min(first + count, self.layers)):
                if k and _operators(prepared[k]) != _operators(prepared[k - 1]):
                    point = self.method.resume(prepared[k], point)
                c = coefficients(_row(steps, k), norms[k], point, summable_tolerance(k))
                point, answer = Form(method, prepared[k]).step(point, c)
                outputs += [answer.x] if keep_layers else []
            return point, answer if first + count >= self.layers else None, outputs

        point, layers = self.method.start(prepared[0], x, state), []
        # A stored point is about a quarter the size of a stored layer, which sets the best length.
        count = math.ceil(math.sqrt(self.layers) / 2) if recompute else self.layers
        for first in range(0, self.layers, count):
            if recompute:
                point, answer, outputs = checkpoint(run, point, first, count, use_reentrant=False)
            else:
                point, answer, outputs = run(point, first, count)
            layers += outputs
        assert answer is not None
        end = State(point, _row(steps, -1), self.layers, Anchor((answer.x, *answer.v)))
        return task.solution(self._solution(prepared[-1], answer, norms[-1], end, layers))

    def solver(self, problem: Problem | Sequence[Problem], x0: Unknowns, **options: Any) -> Solver:
        """The plain solver with the last layer's steps, to go on from a solution's `state`."""
        with torch.no_grad():
            tau, sigma, relaxation = _row(self.steps(problem, x0), -1)
        return self.method(tau, sigma, float(relaxation), **options)

    def extra_repr(self) -> str:
        sizes = f"layers={self.layers}, terms={self.terms}"
        return f"{self.method.__name__}, {sizes}, bound={self.bound:g}"

    def _one_for_each_layer(self, problem: Problem | Sequence[Problem]) -> list[Problem]:
        several = isinstance(problem, (list, tuple, nn.ModuleList))
        problems: list[Any] = list(problem) if several else [problem] * self.layers  # type: ignore[arg-type]
        if len(problems) != self.layers:
            raise ValueError(f"there are {len(problems)} problems for {self.layers} layers")
        for each in problems:
            if not isinstance(each, Problem):
                raise TypeError(f"problem must be a Problem, not {type(each).__name__}")
            if len(each.terms) != self.terms:
                raise ValueError(
                    f"problem has {len(each.terms)} terms, but the network has {self.terms}"
                )
            if self.bound > (allowed := self.method.bound_for(each)):
                raise ValueError(
                    f"with an infconv, bound must be at most {allowed}, not {self.bound}"
                )
        return problems

    def _norms(self, problems: list[Problem], x: Tensor) -> Tensor:
        norms = for_each_distinct(problems, lambda each, known: usable_norms(each, x, known))
        return torch.stack(torch.broadcast_tensors(*norms))

    def _steps(self, norms: Tensor, dtype: torch.dtype) -> Steps:
        def by_layer(raw: Tensor) -> Tensor:
            return raw.to(norms).unsqueeze(1) if norms.ndim == 3 else raw.to(norms)

        sigma, fill = self._untrained(norms)
        sigma = sigma * (_LOG_RANGE * (by_layer(self.raw_sigma) / _LOG_RANGE).tanh()).exp()
        product = self.bound * _shifted_fraction(fill, by_layer(self.raw_product))
        half = self.get_buffer("start_relaxation").to(norms) / 2
        relaxation = 2 * _shifted_fraction(half, self.raw_relaxation.to(norms)).expand(self.layers)
        return Steps(
            (product / load(sigma, norms)).to(dtype), sigma.to(dtype), relaxation.to(dtype)
        )

    def _untrained(self, norms: Tensor) -> tuple[Tensor, Tensor]:
        """The untrained σ, and the fraction of the bound that it uses with the untrained τ."""
        tau, given = self.start_tau.to(norms), self.start_sigma.to(norms)
        product = _STARTING_FILL * self.bound
        balanced = math.sqrt(product / self.terms) / norms
        balanced_tau = product / load(balanced, norms)
        tau_or_balanced = torch.where(tau > 0, tau, balanced_tau)
        sigma = torch.where(
            given > 0, given, balanced * (balanced_tau / tau_or_balanced)[..., None]
        )
        fill = torch.where(tau > 0, tau * load(sigma, norms) / self.bound, _STARTING_FILL)
        # Only on a CPU, since a device would have to be waited for.
        fills, learned = map(on_host, (fill, self.raw_product)) if self.given_both else (None, None)
        if fills is not None and learned is not None and fills.max() >= 1 and not learned.any():
            warn(
                f"the given steps have τ·Σσᵢ‖Lᵢ‖² = {fills.max() * self.bound:.6g}, "
                f"which is not below {self.bound:g}; τ is reduced to fit"
            )
        return sigma, fill

    @torch.no_grad()
    def _solution(
        self, problem: Problem, answer: Answer, norms: Tensor, state: State, layers: list[Tensor]
    ) -> Solution:
        error = residual.measure(
            problem, answer.x, residual.norms_of(problem, answer), norms
        ).residual
        count = torch.full_like(error, self.layers, dtype=torch.int64)
        status = torch.where(error.isnan(), int(Status.NON_FINITE), int(Status.MAX_ITER))
        never = torch.zeros_like(error, dtype=torch.bool)
        return Solution(answer.x, answer.v, never, count, error, status, state, tuple(layers))


def _note_method(layers: Unrolled, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    """In the metadata, so that the keys stay those of every release."""
    metadata["method"] = _method_name(layers)


def _check_method(
    layers: Unrolled, state: Any, prefix: str, metadata: dict[str, Any], *unused: Any
) -> None:
    own = _method_name(layers)
    if (stored := metadata.get("method", own)) != own:
        raise RuntimeError(
            f"these weights were trained with {stored}, but the layers take steps of {own}; "
            f"build them with {stored}, or load dict(weights) to skip this check"
        )


def _method_name(layers: Unrolled) -> str:
    return "DR1" if issubclass(layers.method, DR1) else "DR2"


def _release_free_pages(x: Tensor) -> None:
    """With glibc, a graph's small nodes would otherwise pin the gaps that freed tensors leave."""
    if readable(x) and x.is_cpu and x.nbytes >= 2**18 and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _starting(name: str, given: Any, shape: tuple[int, ...]) -> Tensor:
    """The given value, or zeros for "choose it"."""
    value = torch.zeros(()) if given is None else as_positive(name, given).detach()
    if value.shape not in ((), shape):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but must have {shape}")
    return value.double().expand(shape).clone()


def _shifted_fraction(start: Tensor, shift: Tensor) -> Tensor:
    """A number strictly between 0 and 1 that equals `start` when `shift` is 0."""
    return (start.logit(_MARGIN) + shift).sigmoid().clamp(_MARGIN, 1 - _MARGIN)


def _row(steps: Steps, layer: int) -> Steps:
    return Steps(steps.tau[layer], steps.sigma[layer], steps.relaxation[layer])


def _operators(problem: Problem) -> list[int]:
    return [id(term.operator) for term in problem.terms]
