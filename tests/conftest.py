import functools
import os

import pytest
import torch

from tests.optional import OPTIONAL
from torchdr.backends.native import binding

# `make sanitize` tests a build of its own.
binding.LIBRARY = os.environ.get("TEST_ENGINE", binding.LIBRARY)

# Two test workers with two threads each would fight over the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

# Inductor would otherwise build and run a trial program for each instruction set.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")

# Without a GPU, Triton's kernels run on its interpreter.
if not (torch.cuda.is_available() or "TEST_STUB_DRIVER" in os.environ):
    os.environ.setdefault("TRITON_INTERPRET", "1")

NEEDS_ENGINE = pytest.mark.skipif(not binding.library(), reason="the engine is not built")
NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if error.name in OPTIONAL:
            pytest.skip(f"{error.name} is not installed")
        raise


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def whole_graph():
    """`torch.compile` with no graph break allowed."""
    if torch.__version__ < "2.10":
        pytest.skip("this torch cannot trace a property of a named tuple")
    return functools.partial(torch.compile, fullgraph=True)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
