"""Counting what a GPU would be asked to do."""

from collections import Counter
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "tolist"}


def kernel_class():
    """Compiled and interpreted kernels have no common base in Triton 3.5."""
    from torchdr.backends.triton.maps import shifts

    return type(shifts)


class Launches(TorchDispatchMode):
    """`names` counts Triton's kernels, and torch's operations but for views and allocations."""

    def __init__(self):
        super().__init__()
        self.names, self.is_in_kernel = Counter(), False
        plain = torch.Tensor.tolist
        self.patches = [
            mock.patch.object(
                torch.Tensor, "tolist", lambda t: self.names.update(["tolist"]) or plain(t)
            )
        ]

    def with_triton(self, idle=False):
        """`planned` counts the launches whose arguments Python worked out."""
        kind = kernel_class()

        def starter(kernel, grid, plain=kind.__getitem__):
            def launch(*arguments, **options):
                self.names["triton"] += 1
                with mock.patch.object(self, "is_in_kernel", True):
                    idle or plain(kernel, grid)(*arguments, **options)

            self.planned += 1
            return launch

        self.planned = 0
        self.patches.append(mock.patch.object(kind, "__getitem__", starter))
        return self

    def of(self, work):
        for patch in self.patches:
            patch.start()
        try:
            with self:
                work()
        finally:
            for patch in self.patches:
                patch.stop()
        return self

    @property
    def total(self):
        return self.names.total() - self.names["tolist"]

    @property
    def reads(self):
        return sum(self.names[name] for name in READS)

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        is_free = function.is_view or "empty" in name or name in ("_unsafe_view", "lift_fresh")
        self.names[name] += not (is_free or self.is_in_kernel)
        return function(*arguments, **(options or {}))
