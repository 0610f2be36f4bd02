"""These tests run on a GPU if there is one, and else on Triton's interpreter.

With TEST_STUB_DRIVER=1, the kernels are compiled as for a GPU, and `stub/` runs and watches them.
"""

import functools
import os

import numpy
import pytest
import torch
from torch.torch_version import TorchVersion

from torchdr.backends.triton.backend import Triton
from torchdr.solvers.forms import trial

USES_STUB = os.environ.get("TEST_STUB_DRIVER") == "1"
collect_ignore = [] if USES_STUB else ["test_compiled.py"]


@functools.cache
def _driver():
    from tests.backends.triton.stub.driver import Driver

    return Driver()


@pytest.fixture(autouse=True)
def stub(monkeypatch):
    """The stub driver, if it is in use. It must find no fault in any test."""
    driver = _driver() if USES_STUB else None
    triton = pytest.importorskip("triton", reason="Triton has no wheel for this platform")
    is_old = TorchVersion(triton.__version__) < "3.7" and TorchVersion(numpy.__version__) >= "2.4"
    if is_old and triton.knobs.runtime.interpret:
        pytest.skip("the interpreter of this Triton cannot run a loop with this NumPy")
    monkeypatch.setattr(trial, "_FAULTS", {})
    monkeypatch.setattr("torchdr.backends.rays.FAULTS", {})
    monkeypatch.setattr(trial, "_WARM", set())
    if driver:
        driver.architecture, driver.launched, driver.problems = 90, [], []
        monkeypatch.setattr(Triton, "unfit_for", staticmethod(lambda variables: None))
    yield driver
    assert not (driver and driver.problems)


@pytest.fixture
def device():
    return torch.device("cuda" if torch.cuda.is_available() and not USES_STUB else "cpu")


@pytest.fixture
def _untried(monkeypatch):
    """For tests that compare the forms themselves, the trial at first use would only cost time."""
    monkeypatch.setattr("torchdr.solvers.forms.choice.fault_of", lambda *arguments: None)


@pytest.fixture
def _short_programs(monkeypatch):
    """Many programs to a sample, last first, so that one that reads what another writes shows."""
    from triton.runtime.interpreter import interpreter_builder as builder

    monkeypatch.setattr("torchdr.backends.triton.launch._BLOCK", 256)
    monkeypatch.setattr("torchdr.backends.triton.launch._ROWS", 8)
    plain = builder.set_grid_idx
    monkeypatch.setattr(
        builder, "set_grid_idx", lambda x, *yz: plain(builder.grid_dim[0] - 1 - x, *yz)
    )
