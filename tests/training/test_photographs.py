import numpy as np
import pytest
import tifffile
import torch

from tests.commands import torchdr
from tests.pictures import save_blurred
from torchdr.training import photographs
from torchdr.training.config import Images

CONFIG = """kind = "denoiser"\noutput = "run"\nsteps = 1\nbatch = 1\n[network]\nwidth = 2
[data]\nfolders = ["sharp"]\nvalidation = "sharp"\ncrop = 32\naugment = false\n"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(CONFIG)
    for k in range(5):
        save_blurred(tmp_path / f"sharp/{k}.png", top=10 * k)


def test_few_stay_decoded_and_that_changes_no_patch(monkeypatch):
    def patches():
        torch.manual_seed(0)
        source = photographs.Photographs(Images(folders=["sharp"], validation="sharp", crop=32))
        return torch.stack([source.patch(True) for _ in range(30)]), source.decoded

    expected, kept = patches()
    monkeypatch.setattr(photographs, "_MOST_BYTES", 2 * 3 * 32**2)
    found, fewer = patches()
    assert (len(kept), len(fewer), torch.equal(found, expected)) == (5, 2, True)


def test_an_image_with_nan_is_named():
    tifffile.imwrite("sharp/holes.tif", np.where(np.eye(40), np.nan, 0.5).astype("f4"))
    result = torchdr("train", "run.toml", "-q")
    assert (result.exit_code, "holes.tif has NaN" in result.output) == (2, True)


def test_a_model_without_its_checkpoint_is_not_replaced(tmp_path):
    assert torchdr("train", "run.toml", "-q").exit_code == 0
    (tmp_path / "run/checkpoint.safetensors").unlink()
    model = (tmp_path / "run/model.safetensors").read_bytes()
    assert "a new run would replace it" in torchdr("train", "run.toml", "-q").output
    assert (tmp_path / "run/model.safetensors").read_bytes() == model
