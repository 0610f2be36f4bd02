"""Sharing a few buffers among the blocks of a program, so that a replay stays in the cache."""

import torch
from torch import UntypedStorage

from torchdr.solvers.programs import overreach
from torchdr.solvers.programs.program import Call, Place, Program, torch_kernel


def assign(
    program: Program, homes: list[UntypedStorage], feedback: bool
) -> dict[int, UntypedStorage]:
    """Memory for each block. With feedback, a result takes its input's once that is spent."""
    calls, memory = program.calls, dict(enumerate(homes))
    last_use = dict.fromkeys(memory, -1)
    last_use |= {p.block: i for i, call in enumerate(calls) for p in call.uses + call.creates}
    last_use |= {result.block: len(calls) for result in program.results}
    pairs = zip(program.results, program.inputs, strict=False) if feedback else ()
    heirs = {new: old.block for new, old in pairs if _layout(new) == _layout(old)}
    free: list[UntypedStorage] = []
    for index, call in enumerate(calls):
        ending = {p.block for p in call.uses + call.creates if last_use[p.block] == index}
        for new in call.creates:
            spent = [b for b in sorted(ending) if _may_overwrite(call, b, new)]
            if new in heirs and (heirs[new] in spent or last_use[heirs[new]] < index):
                memory[new.block] = memory[heirs[new]]
            elif spent and spent[-1] >= len(homes):
                memory[new.block] = memory[spent[-1]]
                ending.remove(spent[-1])
            else:
                memory[new.block] = _taken(free, program.sizes[new.block])
        free += [memory[block] for block in sorted(ending) if block >= len(homes)]
    return memory


def _taken(free: list[UntypedStorage], size: int) -> UntypedStorage:
    """The fitting buffer that was freed last, or a new one."""
    for index in reversed(range(len(free))):
        if size <= free[index].nbytes() < 2 * size:
            return free.pop(index)
    return overreach.memory(size)


def _may_overwrite(call: Call, block: int, new: Place) -> bool:
    """Whether the kernel reads each element of the block only to write that same element."""
    layouts = {_layout(place) for place in call.uses if place.block == block}
    pointwise = (
        isinstance(call.kernel, str) and torch.Tag.pointwise in torch_kernel(call.kernel).tags
    )
    return pointwise and layouts == {_layout(new)}


def _layout(place: Place) -> Place:
    return place._replace(block=0)
