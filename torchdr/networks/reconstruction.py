"""An unrolled network for any linear operator."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdr.core.batch import at_least_single, norm, per_sample
from torchdr.core.checks import check_count, check_data
from torchdr.core.linalg import conjugate_gradient
from torchdr.functions import MonotoneOperator, PlugIn, Zero
from torchdr.networks.priors import PriorStep
from torchdr.networks.starting_prior import LOG_RATE, StartingPrior
from torchdr.operators import Gradient, LinearOperator
from torchdr.operators.base import Shape
from torchdr.problem import Problem, Term
from torchdr.solvers.base import Solver
from torchdr.solvers.gradients.unrolled import Unrolled
from torchdr.solvers.methods.dr2 import DR2

# These hold in the network's units, where ‖A‖ = 1 and the start has a root mean square of 4.
_TYPICAL_VALUE = 4.0
_START_SMOOTHING = 0.005
_DATA_WEIGHT = 100.0
_THRESHOLDS = 0.8, 0.45
# Steps of conjugate gradients, each of which calls A and A* once.
_START_STEPS = 20
_LAYER_STEPS = 3


class ReconstructionNet(nn.Module):
    """A trainable network that recovers x from y ≈ Ax, for any linear operator A.

    It starts from a smooth least-squares fit, and takes `layers` steps of DR1 or DR2 on

        prior(x) + ½ weight·‖Ax − y‖².

    The prior, each layer's weight and the steps are learned, and the steps stay inside the bound.
    The operator is no part of the network, and may change from call to call.

    Args:
        channels: Those of x. A complex channel counts as one.
        layers: The number of steps.
        method: `DR1` or `DR2`.
        prior: A module that takes x and returns a cleaner x, or a `MonotoneOperator`. All layers
            share it. A module gets a complex x as twice the channels: the real parts, then the
            imaginary ones. By default each layer has a small prior of its own.

    Example:
        >>> x = torch.rand(4, 1, 16, 16)
        >>> mri = op.Diagonal(torch.rand(16) < 0.5) @ op.Fourier()
        >>> result = ReconstructionNet(channels=1)(mri(x), mri, x.shape)
        >>> result.shape, result.dtype
        (torch.Size([4, 1, 16, 16]), torch.complex64)
    """

    def __init__(
        self,
        channels: int = 1,
        layers: int = 6,
        method: type[Solver] = DR2,
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__()
        check_count("channels", channels)
        if not (prior is None or isinstance(prior, nn.Module)):
            raise TypeError(f"prior must be a torch.nn.Module, not {type(prior).__name__}")
        bound = getattr(method, "bound_without_infconv", None)
        self.unrolled = Unrolled(method, layers, 1, bound, tau=1.0, sigma=0.9, relaxation=1.0)
        self.channels, self.prior = channels, prior
        thresholds = torch.linspace(*_THRESHOLDS, layers).tolist() if prior is None else []
        self.own_priors = nn.ModuleList(StartingPrior(2 * channels, each) for each in thresholds)
        # The result is that of the last layer's prior, so that layer needs no data step.
        self.raw_weights = nn.Parameter(torch.zeros(layers - 1))

    def forward(self, y: Tensor, operator: LinearOperator, shape: Shape) -> Tensor:
        """Return x, of this `shape`. It is complex if A*y is.

        Args:
            y: The measurements, with the batch first.
            operator: A.
            shape: (B, C, H, W) for images, (B, C, D, H, W) for volumes or (B, C, N) for signals.
        """
        self._check(y, operator, shape)
        y = at_least_single(y)
        back_projection = _back_projection(y, operator, shape)
        if back_projection.shape != tuple(shape):
            raise ValueError(f"y of shape {tuple(y.shape)} comes from no x of shape {tuple(shape)}")
        fit = _Fit(operator, back_projection)
        data_steps = [_DataStep(fit, _DATA_WEIGHT * (LOG_RATE * w).exp()) for w in self.raw_weights]
        problems = [
            Problem(f, [Term(g)])
            for f, g in zip(self._priors(fit), [*data_steps, Zero()], strict=True)
        ]
        change: Tensor = self.unrolled(problems, torch.zeros_like(fit.start)).x
        return (fit.start + change) * fit.unit

    def _priors(self, fit: "_Fit") -> list[MonotoneOperator]:
        if self.prior is not None:
            # A pretrained denoiser, or a box, expects x in the units of the data.
            is_prox = isinstance(self.prior, MonotoneOperator)
            prior: Any = self.prior if is_prox else _OnChannels(PlugIn(self.prior))
            return [_OfChange(prior, fit.start, fit.unit)] * self.unrolled.layers
        slopes = Gradient(fit.start.ndim - 2)(fit.start)
        roughness = (_root_mean_square(slopes) + 0.01).log().flatten()
        steps = (_OnChannels(PriorStep(each, roughness)) for each in self.own_priors)
        return [_OfChange(each, fit.start, 1.0) for each in steps]

    def _check(self, y: Tensor, operator: LinearOperator, shape: Shape) -> None:
        check_data("y", y, allow_complex=True, may_wait=False)
        if not isinstance(operator, LinearOperator):
            raise TypeError(
                f"operator must be a LinearOperator, not {type(operator).__name__}; "
                "wrap it with operators.FromCallable or interop.from_deepinv"
            )
        if len(shape) < 3 or tuple(shape[:2]) != (len(y), self.channels):
            raise ValueError(
                f"shape is {tuple(shape)}, but must be the batch size ({len(y)}), the network's "
                f"channels ({self.channels}), and then the sides of x"
            )


def _back_projection(y: Tensor, operator: LinearOperator, shape: Shape) -> Tensor:
    """A*y. An operator that takes only real inputs may still give complex ones."""
    try:
        return operator.adjoint(y, shape)
    except (RuntimeError, TypeError):
        if not y.is_complex():
            raise
        return operator.adjoint_for(y, y.real.new_zeros(tuple(shape)))


def _root_mean_square(x: Tensor) -> Tensor:
    floor = torch.finfo(x.dtype).tiny ** 0.5
    return per_sample(norm(x) / math.sqrt(x[0].numel()), x).clamp_min(floor)


class _Fit:
    """The start, and the normal equations for a change to it, in the network's units."""

    def __init__(self, operator: LinearOperator, back_projection: Tensor) -> None:
        x = back_projection
        self.operator = operator.cast_like(x).prepare(x)
        bound = operator.norm_bound_for(x).to(x.real)
        self.gain = per_sample(torch.where(bound > 0, bound, 1).square(), x)
        first_unit = _root_mean_square(x / self.gain)
        target, gradient = x / self.gain / first_unit, Gradient(x.ndim - 2)
        start = _solved(
            lambda x: self.gram(x) + _START_SMOOTHING * gradient.gram(x),
            target,
            target,
            _START_STEPS,
        )
        size = _root_mean_square(start) / _TYPICAL_VALUE
        self.unit, self.start = first_unit * size, start / size
        self.target = (target - self.gram(start)) / size

    def gram(self, x: Tensor) -> Tensor:
        return self.operator.gram(x) / self.gain


def _solved(system: Callable[[Tensor], Tensor], rhs: Tensor, start: Tensor, steps: int) -> Tensor:
    # Steps taken at the level of rounding would spoil the gradients.
    enough = 10 * torch.finfo(rhs.dtype).eps * norm(rhs.detach())
    return conjugate_gradient(system, rhs, start, steps, enough, ends_early=False)


class _Inexact(MonotoneOperator):
    iterative = True


class _DataStep(_Inexact):
    """The prox of ½ weight·‖Ax − y‖². It starts from the move that the last layer's made."""

    def __init__(self, fit: _Fit, weight: Tensor) -> None:
        super().__init__()
        self.fit, self.weight = fit, weight

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        fit, reach, start = self.fit, step * self.weight, x if warm is None else x + warm
        p = _solved(lambda p: p + reach * fit.gram(p), x + reach * fit.target, start, _LAYER_STEPS)
        return p, p - x


class _OnChannels(_Inexact):
    """Gives a real network the two parts of a complex x as channels."""

    def __init__(self, prior: MonotoneOperator) -> None:
        super().__init__()
        self.prior = prior

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        planes = torch.cat([x.real, x.imag], 1) if x.is_complex() else x
        planes, warm = self.prior.inexact_resolvent(planes, step, tolerance, warm)
        return torch.complex(*planes.chunk(2, 1)) if x.is_complex() else planes, warm


class _OfChange(_Inexact):
    """A prior of unit·(start + change), as one of the change."""

    def __init__(self, prior: MonotoneOperator, start: Tensor, unit: Tensor | float) -> None:
        super().__init__()
        self.prior, self.start, self.unit = prior, start, unit

    def prepare(self, x: Tensor) -> MonotoneOperator:
        return self._replace(prior=self.prior.prepare(x))

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        whole, step = (self.start + x) * self.unit, step * self.unit**2
        result, warm = self.prior.inexact_resolvent(whole, step, tolerance, warm)
        return result / self.unit - self.start, warm
