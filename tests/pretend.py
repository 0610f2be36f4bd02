"""CPU tensors that say they are on CUDA. Unlike fake ones they have values, so they can be read.

Devices may not be mixed, and while `capturing` nothing may pass between the host and the device.
"""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

READS = {"item", "tolist", "__bool__", "__float__", "__int__", "nonzero", "equal", "linalg_eigh"}
MAY_MIX = {"expand_as", "__set__", "__deepcopy__", "_has_compatible_shallow_copy_type"}
ANSWERS = {"device": torch.device("cuda", 0), "is_cuda": True, "is_cpu": False}


def _memory(tensor):
    return torch.func.debug_unwrap(tensor).untyped_storage()


def _is_there(tensor):
    return getattr(_memory(tensor), "is_pretended", False)


def _tensors(tree):
    return [each for each in tree_leaves(tree) if isinstance(each, torch.Tensor)]


def _put_there(result):
    for each in _tensors(result):
        _memory(each).is_pretended = True
    return result


class Pretence(TorchFunctionMode):
    """`transfers` names each copy to the device, and each read from it."""

    def __init__(self):
        super().__init__()
        self.capturing, self.transfers, self.waits = False, [], 0

    def transfer(self, kind):
        self.transfers.append(kind)
        if self.capturing:
            raise RuntimeError(f"no {kind} is permitted while capturing")

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        if name in ("to", "cuda", "cpu"):
            return self.moved(name, *arguments, **options)
        tensors = _tensors((arguments, options))
        is_there = any(map(_is_there, tensors))
        if name == "__get__" and is_there and function.__self__.__name__ in ANSWERS:
            return ANSWERS[function.__self__.__name__]
        if is_there and name in READS:
            self.transfer("read")
        if is_there and name not in MAY_MIX and any(t.ndim and not _is_there(t) for t in tensors):
            raise RuntimeError(f"{name} got tensors on two devices")
        if (device := options.get("device")) is not None:
            is_there, options["device"] = torch.device(device).type == "cuda", "cpu"
        if is_there and name in ("tensor", "new_tensor"):
            self.transfer("upload")
        result = function(*arguments, **options)
        return _put_there(result) if is_there else result

    def moved(self, name, tensor, *arguments, copy=False, **options):
        goes, dtype = {"cuda": True, "cpu": False}.get(name, _is_there(tensor)), tensor.dtype
        for each in (*arguments, *options.values()):
            if isinstance(each, torch.Tensor):
                goes, dtype = _is_there(each), each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                goes = torch.device(each).type == "cuda"
        if moves := goes != _is_there(tensor):
            self.transfer("upload" if goes else "read")
        result = tensor.to(dtype, copy=copy or moves)
        return _put_there(result) if goes else result


@contextlib.contextmanager
def pretended_gpu():
    """The Triton form is chosen as on a GPU, but its kernels run as the tests have set them up."""
    import torch._dynamo  # Its import asks about the real devices.

    gpu = Pretence()
    with (
        mock.patch.multiple(
            torch.cuda,
            is_initialized=lambda: True,
            _lazy_init=lambda: None,
            is_current_stream_capturing=lambda: gpu.capturing,
            device=lambda device: contextlib.nullcontext(),
            synchronize=lambda device=None: setattr(gpu, "waits", gpu.waits + 1),
        ),
        gpu,
    ):
        yield gpu
