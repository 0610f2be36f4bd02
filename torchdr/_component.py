"""The base of everything that a problem is made of."""

import copy
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from torch import Tensor, nn

Member = TypeVar("Member", bound=nn.Module)


class Component(nn.Module):
    """A module whose tensors may be constants, parameters, or results of the user's network."""

    def store(self, name: str, value: Tensor | None) -> None:
        """Register `value` as a parameter if it is one, and as a buffer otherwise."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def cast_like(self, x: Tensor) -> Self:
        """A twin with its tensors in the dtype and on the device of `x`; gradients pass through.

        Solvers cast once, so that no step copies from the host. `self` is left as it is.
        """
        return self._converted(lambda t: t.to(x.device, x.dtype if t.is_floating_point() else None))

    def _converted(self, convert: Callable[[Tensor], Tensor]) -> Self:
        changes: dict[str, Tensor | nn.Module] = {}
        for name, tensor in (*self._parameters.items(), *self._buffers.items()):
            if tensor is not None and (converted := convert(tensor)) is not tensor:
                changes[name] = converted
        for name, child in self._modules.items():
            if isinstance(child, Component) and (twin := child._converted(convert)) is not child:
                changes[name] = twin
        return self._replace(**changes) if changes else self

    def _replace(self, **changes: Tensor | nn.Module) -> Self:
        """A shallow copy with some tensors or children exchanged."""
        twin = copy.copy(self)
        parameters = dict(self._parameters)
        buffers: dict[str, Any] = dict(self._buffers)
        modules: dict[str, Any] = dict(self._modules)
        for name, value in changes.items():
            parameters.pop(name, None)
            (buffers if isinstance(value, Tensor) else modules)[name] = value
        vars(twin).update(_parameters=parameters, _buffers=buffers, _modules=modules)
        return twin


class ComponentList(Component, nn.ModuleList, Generic[Member]):
    """A module list that casts its members."""

    if TYPE_CHECKING:

        def __iter__(self) -> Iterator[Member]: ...
        def __getitem__(self, index: int) -> Member: ...  # type: ignore[override]
