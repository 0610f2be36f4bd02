"""CUDA tensors without values, which need no GPU."""

import functools

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode


def fake_cuda():
    """A context in which tensors can be made on "cuda"."""
    if not _works():
        pytest.skip("in this torch, fake CUDA tensors need a driver")
    return FakeTensorMode(allow_non_fake_inputs=True)


@functools.cache
def _works():
    try:
        with FakeTensorMode():
            return torch.ones(2).to("cuda")[None].is_cuda
    except (RuntimeError, AssertionError):
        return False
