"""Products that keep all their digits, whatever the user's TF32 and autocast settings are."""

import torch
from torch import Tensor

from torchdr.core.batch import widest, without_autocast

_FULL = ("none", "ieee")


def product(first: Tensor, *others: Tensor) -> Tensor:
    """The matrix product of them all, from left to right."""
    with without_autocast(first):
        result = widened(first)
        for each in others:
            result = result @ widened(each)
    return result.to(first.dtype)


def contracted(equation: str, *operands: Tensor) -> Tensor:
    """`torch.einsum`."""
    with without_autocast(operands[0]):
        return torch.einsum(equation, *map(widened, operands)).to(operands[0].dtype)


def widened(x: Tensor) -> Tensor:
    """In double precision if torch may round the factors of a product, which it then never does.

    Turning that setting off for a moment would change it for all threads.
    """
    return x.to(torch.promote_types(x.dtype, widest(x.device))) if may_round(x) else x


def may_round(x: Tensor) -> bool:
    return x.dtype in (torch.float32, torch.complex64) and _allows_rounding()


def _allows_rounding() -> bool:
    backends = torch.backends
    settings = (backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv)  # type: ignore[attr-defined]
    return any(each.fp32_precision not in _FULL for each in settings)
