"""Checking the adjoint that a user has given, since a wrong one spoils a result in silence."""

from weakref import WeakSet

import torch
from torch import Tensor

from torchdr.core.batch import dot, in_units_of_peak
from torchdr.core.checks import is_plain
from torchdr.core.component import is_builtin
from torchdr.operators.base import LinearOperator
from torchdr.operators.norms import chirp

# An adjoint that is off by less, as an interpolating back-projection is, still does its job.
_LEEWAY = 0.1
_CHECKED: WeakSet[object] = WeakSet()


def check_given_adjoint(operator: LinearOperator, x: Tensor) -> None:
    """Once for each operator."""
    if not is_plain(x):
        return
    parts = (each for each in operator.modules() if isinstance(each, LinearOperator))
    given = [p for p in parts if not (is_builtin(p) or p._lacks_adjoint or p in _CHECKED)]
    if given and (share := error_of_adjoint(operator, x)) is not None:
        raise ValueError(
            f"the adjoint that was given for {type(given[0]).__name__.strip('_')} is wrong: "
            f"⟨x, L*Lx⟩ is {share:.3g} times ⟨Lx, Lx⟩; leave it out and autograd supplies the true "
            "one, or test yours with testing.check_adjoint"
        )
    _CHECKED.update(given)


def error_of_adjoint(operator: LinearOperator, x: Tensor) -> float | None:
    """⟨x, L*Lx⟩ over ⟨Lx, Lx⟩, if that is far from 1 for a rough x or a smooth one."""
    rough, operator = chirp(x), operator.cast_like(x)
    shares = torch.cat([_share(operator, each) for each in (rough, rough + 4)])
    worst = float(shares[(shares - 1).abs().argmax()])
    return worst if abs(worst - 1) > _LEEWAY else None


@torch.no_grad()
def _share(operator: LinearOperator, x: Tensor) -> Tensor:
    y = in_units_of_peak(image := operator(x))[0]
    return (dot(x, operator.adjoint_for(y, x)) / dot(image, y)).nan_to_num(1)
