"""Reading the neighbours along a row without a masked load, which costs a dozen plain ones.

The element beyond each end of a row is read too, and then discarded. That is safe since all the
memory of a compiled program comes from `memory`, which leaves room on both sides.
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor, UntypedStorage

_ROOM = 64


def memory(size: int) -> UntypedStorage:
    return UntypedStorage(size + 2 * _ROOM, device="cpu")[_ROOM : _ROOM + size]


def copy_of(x: Tensor) -> Tensor:
    """Contiguous, and in such memory."""
    return x.new_empty(0).set_(memory(x.nbytes)).view(x.shape).copy_(x.detach())


@contextlib.contextmanager
def allowed() -> Iterator[None]:
    """For compiling this package's code, whose masked reads go one element past a row at most."""
    from torch._inductor import ir, lowering

    operation = torch.ops.aten._unsafe_masked_index.default
    masked: Any = lowering.lowerings[operation]

    def unmasked(x: Any, mask: Any, indices: Any, fill: float) -> Any:
        x.realize()
        if not ir.is_storage_and_layout(x) or ir.as_storage_and_layout(x)[1].stride[-1] != 1:
            return masked(x, mask, indices, fill)
        sizes, _, source = lowering.index_impl_helper(x, indices, check=False, wrap_neg=False)
        load = x.make_loader()
        shifted = ir.Pointwise.create(
            device=x.get_device(),
            dtype=x.get_dtype(),
            inner_fn=lambda index: load(source(index)),
            ranges=sizes,
        )
        return lowering.where(mask, shifted, fill)

    with mock.patch.dict(lowering.lowerings, {operation: unmasked}):
        yield
