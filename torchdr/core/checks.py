"""Input checks whose messages name the argument and the cause."""

import functools
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def readable(tensor: Tensor) -> bool:
    """Whether the host may look at the values: not while tracing, nor on fake or meta tensors."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    if type(tensor) is Tensor or tensor.layout != torch.strided:
        return True
    return torch.func.debug_unwrap(tensor).untyped_storage().device.type != "meta"


def outside_graphs(loop: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a loop that stops on its data uncompiled, since tracing would unroll all of it.

    `torch.compiler.disable` alone would import the compiler along with this package.
    """

    @functools.wraps(loop)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        run = torch.compiler.disable(loop) if torch.compiler.is_dynamo_compiling() else loop
        return run(*args, **kwargs)

    return wrapper


def require(condition: Tensor, message: str) -> None:
    """Raise ValueError unless every element is true. Passes where the values cannot be read."""
    if readable(condition) and not bool(condition.all()):
        raise ValueError(message)


def check_data(name: str, tensor: Any, *, allow_complex: bool = False) -> None:
    """Require a non-empty, finite, floating-point tensor."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, not {type(tensor).__name__}")
    if not (tensor.is_floating_point() or (allow_complex and tensor.is_complex())):
        raise TypeError(
            f"{name} must be a {'real ' * (not allow_complex)}floating-point tensor, not "
            f"{tensor.dtype}; convert integers first, as in image.float() / 255"
        )
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")
    values = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    ends = torch.stack(values.detach().aminmax())  # One pass, and no temporary as large as it.
    require(ends.isfinite(), f"{name} contains NaN or infinite values")


def check_real(function: object, x: Tensor) -> None:
    if x.is_complex():
        raise TypeError(
            f"{type(function).__name__} has no meaning for complex numbers, which have no order; "
            "use a real x, or a function of the modulus such as L1 or Ball"
        )


def check_complex(name: str, x: Tensor) -> None:
    if not x.is_complex():
        raise TypeError(f"{name} is complex, so x must be too; start from a complex x0")


def as_constant(
    name: str, value: Any, *, allow_infinite: bool = False, allow_complex: bool = False
) -> Tensor:
    """A number, array or tensor as a floating-point tensor. Python numbers lose no digits."""
    if isinstance(value, Tensor):
        tensor = value
    elif isinstance(value, np.ndarray):
        tensor = torch.from_numpy(np.array(value, dtype=value.dtype.newbyteorder("="), order="C"))
    else:
        try:
            is_complex = not isinstance(value, numbers.Real) and torch.tensor(value).is_complex()
            tensor = torch.tensor(value, dtype=torch.cdouble if is_complex else torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a number or a tensor, not {value!r}") from error
    if tensor.is_complex() and not allow_complex:
        raise TypeError(f"{name} must be real, not {tensor.dtype}")
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.double()
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")
    if allow_infinite:
        require(~tensor.isnan(), f"{name} contains NaN")
    else:
        require(tensor.isfinite(), f"{name} contains NaN or infinite values")
    return tensor


def as_data(name: str, value: Any) -> Tensor:
    """A finite constant that may be complex."""
    return as_constant(name, value, allow_complex=True)


def as_nonnegative(name: str, value: Any) -> Tensor:
    tensor = as_constant(name, value)
    require(tensor >= 0, f"{name} must not be negative")
    return tensor


def as_positive(name: str, value: Any) -> Tensor:
    tensor = as_constant(name, value)
    require(tensor > 0, f"{name} must be positive")
    return tensor


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_broadcasts(name: str, shape: Sequence[int], target: Sequence[int]) -> None:
    """Require that `shape` broadcasts to `target` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(f"{name} has shape {tuple(shape)}, which does not match {tuple(target)}")


def check_one_per_sample(name: str, value: Tensor) -> None:
    if any(size != 1 for size in value.shape[1:]):
        raise ValueError(
            f"{name} must be one number, or one for each sample, not shape {tuple(value.shape)}"
        )
