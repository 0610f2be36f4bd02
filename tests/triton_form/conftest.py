import pytest
import torch

from torchdr.solvers.forms import trial


@pytest.fixture(autouse=True)
def _needs_triton(monkeypatch):
    pytest.importorskip("triton", reason="Triton has no wheel for this platform")
    if torch.cuda.is_available():
        pytest.skip("these tests use Triton's interpreter; on a GPU, run `torchdr check`")
    monkeypatch.setattr(trial, "_FAULTS", {})


@pytest.fixture(params=["in order", "reversed"])
def _short_programs(request, monkeypatch):
    """Many programs to a sample. In reverse, one that reads what another writes would show."""
    from triton.runtime.interpreter import interpreter_builder as builder

    monkeypatch.setattr("torchdr.backends.triton.launch._BLOCK", 256)
    if request.param == "reversed":
        plain = builder.set_grid_idx
        monkeypatch.setattr(
            builder, "set_grid_idx", lambda x, *yz: plain(builder.grid_dim[0] - 1 - x, *yz)
        )
