"""Binding a program's kernels to memory once, and then repeating them."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchdr.solvers.programs import memory_plan
from torchdr.solvers.programs.program import (
    Call,
    Place,
    Program,
    compiled_kernel,
    substituted,
    torch_kernel,
)

Action = Callable[[], object]

_ALLOCATIONS = {"aten.new_empty.default", "aten.empty_like.default", "aten.empty_strided.default"}

# A call of `torch.add` takes microseconds less than one of `torch.ops.aten.add`.
_QUICK = {"add", "addcmul", "bmm", "clamp", "clamp_max", "clamp_min", "div", "lerp", "mm", "mul"}
_QUICK |= {"neg", "sqrt", "sub"}
_QUICK |= {f"{name}_" for name in (*_QUICK, "copy", "zero")}


class Replay:
    """Runs a program on these inputs, which are laid out as they were when it was recorded.

    With `feedback`, the results replace the first inputs. Otherwise they are in `results`.
    """

    def __init__(self, program: Program, inputs: Sequence[Tensor], feedback: bool = False) -> None:
        homes = [tensor.untyped_storage() for tensor in inputs]
        # Compiled kernels hold mere pointers, so their memory is kept alive here.
        self.memory = memory = memory_plan.assign(program, homes, feedback)
        tensor = functools.cache(lambda place: place.within(memory[place.block]))
        self.actions = [_bound(c, tensor) for c in program.calls if c.kernel not in _ALLOCATIONS]
        self.results: list[Tensor] = [tensor(place) for place in program.results]
        if feedback:
            for old, new in zip(inputs, self.results, strict=False):
                if new.untyped_storage() is not old.untyped_storage():
                    self.actions.append(functools.partial(old.copy_, new))

    def __call__(self) -> None:
        with torch._C._AutoDispatchBelowADInplaceOrView():  # Autograd's bookkeeping is skipped.
            for action in self.actions:
                action()


def _bound(call: Call, tensor: Callable[[Place], Tensor]) -> Action:
    args, kwargs = substituted((call.args, call.kwargs), Place, tensor)
    if isinstance(call.kernel, bytes):
        pointers = [ctypes.c_void_p(argument.data_ptr()) for argument in args]
        return functools.partial(compiled_kernel(call.kernel), *pointers)
    kernel, outputs = torch_kernel(call.kernel), [tensor(place) for place in call.creates]
    name = kernel.overloadpacket.__name__
    # `torch.add(x, 1, 2)` would read its numbers in the other order.
    if name in _QUICK and (len(args) < 3 or name.rstrip("_") not in ("add", "sub")):
        return _quick(name, args, kwargs, outputs)
    if not outputs:
        return functools.partial(kernel.op, *args, **kwargs)
    if call.kernel == "aten.clone.default":
        return functools.partial(outputs[0].copy_, args[0])
    if call.kernel == "aten.new_zeros.default":
        return outputs[0].zero_
    if variant := _writing_variant(kernel):
        names = [argument.name for argument in variant._schema.arguments if argument.is_out]
        kwargs.update(zip(names, outputs, strict=True))
        return functools.partial(variant.op, *args, **kwargs)
    return lambda: _copy_into(outputs, kernel(*args, **kwargs))


def _quick(name: str, args: list[Any], kwargs: dict[str, Any], outputs: list[Tensor]) -> Action:
    if name.endswith("_"):
        return functools.partial(getattr(Tensor, name), *args, **kwargs)
    kwargs = {"out": outputs[0], **kwargs} if outputs else kwargs
    return functools.partial(getattr(torch, name), *args, **kwargs)


@functools.cache
def _writing_variant(kernel: OpOverload) -> OpOverload | None:
    """The same kernel with `out=` arguments, if torch has one."""

    def inputs(overload: OpOverload) -> list[tuple[str, str]]:
        return [(a.name, str(a.type)) for a in overload._schema.arguments if not a.is_out]

    packet = kernel.overloadpacket
    for overload in (getattr(packet, name) for name in packet.overloads()):
        writes = {str(a.type) for a in overload._schema.arguments if a.is_out}
        if writes == {"Tensor"} and inputs(overload) == inputs(kernel):
            return overload
    return None


def _copy_into(outputs: list[Tensor], results: Any) -> None:
    results = [results] if isinstance(results, Tensor) else results
    for output, result in zip(outputs, results, strict=True):
        output.copy_(result)
