"""Writing down the kernels that a step calls, and the memory that each of them uses."""

import functools
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, UntypedStorage
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from torchdr.solvers.programs.program import Call, Place, Program, substituted

_UNTAGGED_VIEW = torch.ops.aten._unsafe_view.default
_UNREPEATABLE = {
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
    torch.Tag.nondeterministic_seeded,
}


class Recording(TorchDispatchMode):
    """Each of `inputs` needs memory of its own. Other tensors from outside count as constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.sizes: list[int] = []
        self.repeatable = True
        # Weak, so that a recorded step needs no more memory than any other.
        self.blocks: WeakKeyDictionary[UntypedStorage, int] = WeakKeyDictionary()
        self.inputs = [self._created(tensor) for tensor in inputs]

    def program(self, results: Sequence[Tensor]) -> Program | None:
        """None if the step read a value on the host, or wrote to a constant or returned one."""
        places = [place for result in results if (place := self._place_of_result(result))]
        whole = self.repeatable and len(places) == len(results)
        return Program(self.calls, self.sizes, self.inputs, places) if whole else None

    def note(self, kernel: str | bytes, args: Any, kwargs: Any, new: Sequence[Tensor]) -> None:
        uses: list[Place] = []
        args, kwargs = substituted((args, kwargs), Tensor, lambda t: self._used(t, uses))
        self.calls.append(Call(kernel, args, kwargs, uses, [self._created(t) for t in new]))

    def __torch_dispatch__(
        self, kernel: OpOverload, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = kernel.op(*args, **(kwargs := kwargs or {}))
        if _is_view(kernel):
            return result  # Each later use notes its own shape and strides.
        results = result if isinstance(result, tuple | list) else [result]
        if _UNREPEATABLE.intersection(kernel.tags) or not all(map(_is_dense, results)):
            self.repeatable = False
        elif kernel._schema.is_mutable:
            self.repeatable &= all(map(self._place_of, results))
            self.note(str(kernel), args, kwargs, [])
        elif torch.Tag.pointwise not in kernel.tags or any(map(self._place_of, args)):
            self.note(str(kernel), args, kwargs, results)  # What is left makes a constant.
        return result

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping the compiler would import it.

    def _place_of(self, value: Any) -> Place | None:
        block = self.blocks.get(value.untyped_storage()) if _is_dense(value) else None
        return None if block is None else _place(block, value)

    def _place_of_result(self, result: Tensor) -> Place | None:
        """Never among the inputs, which other results may replace."""
        place = self._place_of(result)
        if place and place.block < len(self.inputs):
            self.note("aten.clone.default", [result], {}, [result.clone()])
            return self.calls[-1].creates[0]
        return place

    def _used(self, tensor: Tensor, uses: list[Place]) -> Place | Tensor:
        if (place := self._place_of(tensor)) is None:
            return tensor
        uses.append(place)
        return place

    def _created(self, tensor: Tensor) -> Place:
        memory = tensor.untyped_storage()
        self.blocks[memory] = block = len(self.sizes)
        self.sizes.append(memory.nbytes())
        return _place(block, tensor)


@functools.cache
def _is_view(kernel: OpOverload) -> bool:
    return kernel.is_view or kernel is _UNTAGGED_VIEW or torch.Tag.inplace_view in kernel.tags


def _is_dense(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided


def _place(block: int, t: Tensor) -> Place:
    stride = _usual_stride(shape := tuple(t.shape), t.stride())
    return Place(block, t.dtype, shape, stride, int(t.storage_offset()), t.is_conj())


@functools.lru_cache(maxsize=256)
def _usual_stride(shape: tuple[int, ...], given: tuple[int, ...]) -> tuple[int, ...]:
    """A dimension of one element may have any stride, but torch's overlap test compares them."""
    stride, span = list(given), 1
    for dim in reversed(range(len(shape))):
        stride[dim] = span if shape[dim] == 1 else stride[dim]
        span = stride[dim] * shape[dim]
    return tuple(stride)
