"""Checking the adjoint that a user has given, since a wrong one spoils a result in silence."""

from weakref import WeakSet

import torch
from torch import Tensor

from torchdr.core.batch import dot, in_units_of_peak
from torchdr.core.checks import is_plain
from torchdr.core.component import is_builtin
from torchdr.core.warn import warn
from torchdr.operators.base import LinearOperator
from torchdr.operators.norms import chirp

# An adjoint that is off by less, as an interpolating back-projection is, still does its job.
_LEEWAY = 0.1
_CHECKED: WeakSet[object] = WeakSet()


def warn_of_wrong_adjoint(operator: LinearOperator, x: Tensor) -> None:
    """It compares ⟨Lx, Lx⟩ with ⟨x, L*Lx⟩ for a rough and a smooth x, once for each operator."""
    if not is_plain(x):
        return
    parts = (each for each in operator.modules() if isinstance(each, LinearOperator))
    given = [p for p in parts if not (is_builtin(p) or p._lacks_adjoint or p in _CHECKED)]
    if not given:
        return
    _CHECKED.update(given)
    rough, operator = chirp(x), operator.cast_like(x)
    shares = torch.cat([_share(operator, each) for each in (rough, rough + 4)])
    if abs((worst := float(shares[(shares - 1).abs().argmax()])) - 1) > _LEEWAY:
        warn(
            f"the adjoint that was given for {type(given[0]).__name__.strip('_')} is wrong: "
            f"⟨x, L*Lx⟩ is {worst:.3g} times ⟨Lx, Lx⟩, so the result cannot be trusted; leave it "
            "out and autograd supplies the true one, or test yours with testing.check_adjoint"
        )


@torch.no_grad()
def _share(operator: LinearOperator, x: Tensor) -> Tensor:
    y = in_units_of_peak(image := operator(x))[0]
    return (dot(x, operator.adjoint_for(y, x)) / dot(image, y)).nan_to_num(1)
