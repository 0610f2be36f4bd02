"""The operator of fine-tune.toml. Such a function gets the (C, H, W) of a crop."""

import torch

from torchdr import operators as op


def every_third_row(shape: tuple[int, int, int]) -> op.LinearOperator:
    return op.Diagonal(torch.arange(shape[1])[:, None] % 3 == 0)
