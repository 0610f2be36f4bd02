"""What is kept of a recorded step. All of it can be pickled."""

import ctypes
import functools
import operator
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, UntypedStorage
from torch._ops import OpOverload


class Place(NamedTuple):
    """Where a tensor lies, in one of a program's numbered blocks of memory."""

    block: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int
    conjugated: bool

    def within(self, memory: UntypedStorage) -> Tensor:
        view = torch.empty(0, dtype=self.dtype, device=memory.device)
        view.set_(memory, self.offset, self.shape, self.stride)
        return view.conj() if self.conjugated else view


class Call(NamedTuple):
    """One kernel: the name of one of torch's, or a library that Inductor built.

    Among its arguments, a `Place` stands for each tensor but the constants.
    """

    kernel: str | bytes
    args: list[Any]
    kwargs: dict[str, Any]
    uses: list[Place]
    creates: list[Place]


class Program(NamedTuple):
    """The first blocks are those of the inputs. `sizes` holds every block's, in bytes."""

    calls: list[Call]
    sizes: list[int]
    inputs: list[Place]
    results: list[Place]


@functools.cache
def torch_kernel(name: str) -> OpOverload:
    return operator.attrgetter(name)(torch.ops)


@functools.cache
def compiled_kernel(library: bytes) -> Callable[..., object]:
    """A function of pointers. Inductor's own loader would import the whole compiler."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "kernel.so")
        path.write_bytes(library)
        return ctypes.CDLL(str(path)).kernel


def substituted(tree: Any, kind: type, substitute: Callable[[Any], Any]) -> Any:
    """Arguments with each member of this kind replaced."""
    if isinstance(tree, kind):
        return substitute(tree)
    if isinstance(tree, dict):
        return {key: substituted(member, kind, substitute) for key, member in tree.items()}
    if isinstance(tree, tuple | list):
        return [substituted(member, kind, substitute) for member in tree]
    return tree
