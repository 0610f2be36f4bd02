import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

from torchdr.batch.settings import Settings, settings_from
from torchdr.core.weights import PACKAGED
from torchdr.files.checkpoints import Checkpoint, load_checkpoint, save_checkpoint
from torchdr.imaging.models.base import Architecture
from torchdr.imaging.models.photo_network import PhotoNet
from torchdr.legacy.deblur_net import DeblurNet
from torchdr.training.config import read_train_config

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("kind", [DeblurNet, PhotoNet])
def test_a_checkpoint_carries_its_architecture(tmp_path, kind):
    network = kind(Architecture(2, 3, 4, (1.0, 2.0)))
    save_checkpoint(tmp_path / "a", Checkpoint(network, {"m": torch.ones(2)}, {"note": 1}))
    loaded = load_checkpoint(tmp_path / "a")
    assert (loaded.network.architecture, loaded.training) == (network.architecture, {"note": 1})
    torch.testing.assert_close(loaded.network.state_dict(), network.state_dict(), atol=0, rtol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_loaded_checkpoint_does_not_map_its_file(tmp_path):
    """Windows could not replace the file."""
    network = PhotoNet(Architecture(1, 2, 2))
    save_checkpoint(tmp_path / "mapped", Checkpoint(network, {"m": torch.ones(2)}, {}))
    loaded = load_checkpoint(tmp_path / "mapped")
    assert str(tmp_path / "mapped") not in Path("/proc/self/maps").read_text()
    assert loaded.optimiser["m"].tolist() == [1, 1]


def test_other_files_are_refused(tmp_path):
    torch.save({"a": 1}, tmp_path / "pickle")
    (tmp_path / "cut").write_bytes(PACKAGED.read_bytes()[:-9])
    safetensors.torch.save_file({}, tmp_path / "foreign")
    safetensors.torch.save_file(
        {"a": torch.ones(1)}, tmp_path / "newer", {"format": "torchdr", "format_version": "4"}
    )
    causes = {
        "pickle": "safetensors",
        "cut": "whole",
        "foreign": "not a torchdr",
        "newer": "upgrade",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            load_checkpoint(tmp_path / name)


def test_the_packaged_model_is_small_and_is_that_of_its_config():
    config, training = (
        read_train_config(CONFIGS / "train-final.toml"),
        load_checkpoint(PACKAGED).training,
    )
    assert PACKAGED.stat().st_size < 8_000_000
    assert not config.differences(training["recipe"])
    assert training["history"][-1]["step"] == config.steps


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_however_they_were_saved(tmp_path, encoding):
    readers = {
        "[tf]*.toml": read_train_config,
        "deblur-*": lambda path: settings_from(path, {}, Settings),
    }
    for pattern, read in readers.items():
        paths = list(CONFIGS.glob(pattern))
        assert paths
        for path in paths:
            text = (
                path.read_text(encoding="utf-8").replace("\n", "\r\n\r\n").replace(" = ", "\t=\t")
            )
            (tmp_path / "c.toml").write_bytes(text.encode(encoding))
            assert read(tmp_path / "c.toml") == read(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("crop =", "corp =", r"unknown key 'data.corp' \(did you mean 'crop'"),
        ("batch = 4", 'batch = "4"', "'batch' is '4'"),
        ("output =", "# output =", "'output' is missing"),
        ("batch = 4", "batch = 4,5", "not valid TOML"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text((CONFIGS / "train-small.toml").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_train_config(tmp_path / "c.toml")
