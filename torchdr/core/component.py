"""The base of everything that a problem is made of."""

import itertools
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchdr.core.batch import in_precision_of

Member = TypeVar("Member", bound=nn.Module)


class Component(nn.Module):
    """A module whose tensors may be constants, parameters, or results of the user's network."""

    numbers_per_sample: ClassVar[tuple[str, ...]] = ()
    """The tensors that may be (B,), and not only broadcast against the part's argument."""
    batched_ndim: ClassVar[Mapping[str, int | None]] = MappingProxyType({})
    """For a tensor that does not broadcast: its dimensions with a batch, if it can have one."""
    is_selectable: ClassVar[bool] = True
    """Whether `select` knows all that belongs to a sample."""

    def store(self, name: str, value: Tensor | None) -> None:
        """Register `value` as a parameter if it is one, and as a buffer otherwise."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def cast_like(self, x: Tensor, but: str | None = None) -> Self:
        """Return a copy in x's precision and on x's device. Gradients pass through.

        Solvers cast once, so that no step copies from the host. The child `but` is left as it is.
        """
        kinds = (x.real.dtype, x.dtype, torch.bool)
        if all(t.dtype in kinds and t.device == x.device for t in self.tensors()):
            return self
        changes: dict[str, Tensor | nn.Module] = {}
        for members in (self.named_parameters, self.named_buffers):
            for name, tensor in members(recurse=False, remove_duplicate=False):
                has_digits = tensor.is_floating_point() or tensor.is_complex()
                cast = in_precision_of(x, tensor) if has_digits else tensor.to(x.device)
                if cast is not tensor:
                    changes[name] = cast
        # `named_children` would leave out a module that stands under a second name.
        for name, child in self.named_modules(remove_duplicate=False):
            if name in ("", but) or "." in name or not isinstance(child, Component):
                continue
            if (cast_child := child.cast_like(x)) is not child:
                changes[name] = cast_child
        return self._replace(**changes) if changes else self

    def tensors(self) -> Iterator[Tensor]:
        """The parameters and buffers of all its parts."""
        return itertools.chain(self.buffers(), self.parameters())

    def select(self, samples: Tensor, x: Tensor) -> Self:
        """A copy for these samples alone. `x` is like its argument for the whole batch."""
        changes: dict[str, Tensor | nn.Module] = {}
        for name, member in self._members():
            like = self._argument_of(name, x)
            if isinstance(member, Component):
                changes[name] = member.select(samples, like)
            elif member.ndim and len(member) > 1 and self._has_batch(name, member, like):
                changes[name] = member[samples]
            elif 1 < member.ndim < like.ndim and name not in self.batched_ndim:
                # Its first size may be that of the smaller batch, and must not be taken for it.
                changes[name] = member[(None,) * (like.ndim - member.ndim)]
        return self._replace(**changes)

    def at_fixed_point(self) -> Self:
        """The part as the gradient of a whole solve needs it, where all its results are exact."""
        children = [(name, each) for name, each in self._members() if isinstance(each, Component)]
        changes = {name: new for name, old in children if (new := old.at_fixed_point()) is not old}
        return self._replace(**changes) if changes else self

    def _argument_of(self, name: str, x: Tensor) -> Tensor:
        """What this tensor or child meets when the part itself meets x."""
        return x

    def _has_batch(self, name: str, tensor: Tensor, argument: Tensor) -> bool:
        is_vector = tensor.ndim == 1 and name in self.numbers_per_sample
        return is_vector or tensor.ndim == self.batched_ndim.get(name, argument.ndim)

    def _members(self) -> list[tuple[str, Any]]:
        """Its own tensors and modules, under every name that they have."""
        kinds = (self.named_parameters, self.named_buffers, self.named_modules)
        found = [pair for members in kinds for pair in members(remove_duplicate=False)]
        return [(name, member) for name, member in found if name and "." not in name]

    def _replace(self, **changes: Any) -> Self:
        """A shallow copy with some tensors, children or other attributes exchanged."""
        result = object.__new__(type(self))  # `torch.compile` cannot trace `copy.copy`.
        for name, value in vars(self).items():
            object.__setattr__(
                result, name, value.copy() if isinstance(value, (dict, set)) else value
            )
        for name, value in changes.items():
            if getattr(result, name, None) is value and not isinstance(value, Tensor):
                continue
            if isinstance(value, Tensor):
                delattr(result, name)
                result.register_buffer(name, value)
            else:
                setattr(result, name, value)
        return result


class ComponentList(Component, nn.ModuleList, Generic[Member]):
    """A module list that casts its members."""

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator[Member]: ...
        def __getitem__(self, index: int) -> Member: ...  # type: ignore[override]


def can_select(part: nn.Module) -> bool:
    """Nobody can tell which tensors of a user's class belong to which sample."""
    return all(
        isinstance(p, Component) and p.is_selectable and is_builtin(p) for p in part.modules()
    )


def is_builtin(module: nn.Module) -> bool:
    """Whether the module itself runs only this package's code: no subclass, hook or callable."""
    if not type(module).__module__.startswith("torchdr."):
        return False
    for _, member in module.__dict__.items():
        for each in member.values() if isinstance(member, dict) else (member,):
            if callable(each) and not isinstance(each, nn.Module):
                return False
    return True


def is_alike(a: Any, b: Any) -> bool:
    """Whether two built-in parts on a CPU are certain to do the same, also in a backward pass."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, Tensor):
        is_number = not (a.ndim or b.ndim or a.requires_grad or b.requires_grad)
        return is_number and a.item() == b.item()
    if isinstance(a, nn.Module):
        # Most of a module's attributes are empty tables of hooks.
        own = [{k: v for k, v in vars(m).items() if not isinstance(v, dict) or v} for m in (a, b)]
        return type(a).__module__.startswith("torchdr.") and is_alike(*own)
    if isinstance(a, dict):
        return len(a) == len(b) and all(k in b and is_alike(a[k], b[k]) for k in a)
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(map(is_alike, a, b))
    return isinstance(a, (int, float, str, set)) and a == b
