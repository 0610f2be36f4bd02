import csv
import signal

import pytest
import torch
from PIL import Image
from skimage import data

from tests.commands import signalled, torchdr, torchrun
from tests.pictures import KERNEL, blurred_cat, score
from torchdr import deblur
from torchdr.files.checkpoints import load_checkpoint
from torchdr.training.config import read_train_config

CONFIG = """
output = '{folder}/{name}'
steps = 12
batch = 4
validate_every = 4
device = 'cpu'
[data]
folders = ['{folder}/sharp']
validation = '{folder}/sharp'
crop = 32
kernel_size = [5, 9]
[network]
layers = 2
width = 4
coarse_width = 4
[optimiser]
warmup = 0
"""


def config(folder, name, text=CONFIG):
    (folder / f"{name}.toml").write_text(text.format(folder=folder, name=name))
    return folder / f"{name}.toml"


def weights(run):
    return load_checkpoint(run / "checkpoint.safetensors").network.state_dict()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds sharp images, and an uninterrupted run of one process."""
    folder = tmp_path_factory.mktemp("training")
    (folder / "sharp").mkdir()
    Image.fromarray(data.astronaut()[::4, ::4]).save(folder / "sharp/a.png")
    assert torchdr("train", config(folder, "plain")).exit_code == 0
    return folder


def test_training_improves_and_leaves_a_log_a_curve_and_a_model(folder):
    rows = list(csv.DictReader((folder / "plain/log.csv").read_text().splitlines()))
    assert [row["step"] for row in rows] == ["4", "8", "12"]
    assert float(rows[-1]["validation_psnr"]) > float(rows[0]["validation_psnr"])
    Image.open(folder / "plain/curve.png").verify()
    observed, sharp = blurred_cat()
    restored = deblur(observed, KERNEL, folder / "plain/model.safetensors")
    assert score(restored, sharp) > score(observed, sharp)


def test_a_killed_run_resumes_to_the_same_weights(folder):
    command = ("train", config(folder, "killed"), "-q")
    signalled(signal.SIGKILL, (folder / "killed/checkpoint.safetensors").exists, *command)
    assert len(load_checkpoint(folder / "killed/checkpoint.safetensors").training["history"]) < 3
    assert torchdr(*command).exit_code == 0
    torch.testing.assert_close(
        weights(folder / "killed"), weights(folder / "plain"), atol=2e-5, rtol=0
    )


def test_two_processes_train_to_the_same_weights(folder):
    result = torchrun("train", config(folder, "two"))
    assert result.returncode == 0, result.stderr
    torch.testing.assert_close(
        weights(folder / "two"), weights(folder / "plain"), atol=2e-5, rtol=0
    )


def test_a_run_is_not_resumed_with_other_settings(folder):
    result = torchdr("train", config(folder, "plain", "seed = 1" + CONFIG))
    assert result.exit_code == 2
    assert "other settings for seed" in result.stderr


def test_evaluate(folder):
    result = torchdr("evaluate", folder / "sharp", "--model", "tv", "--model", "learned")
    rows = {
        name: [float(n) for n in rest]
        for name, *rest in map(str.split, result.stdout.splitlines()[1:])
    }
    for column in (0, 1):
        assert rows["blurred"][column] < rows["tv"][column] < rows["learned"][column]


@pytest.mark.parametrize(("side", "fits"), [(14, False), (15, True)])
def test_evaluate_names_an_image_that_is_too_small_to_score(tmp_path, side, fits):
    Image.fromarray(data.camera()[200 : 200 + side, 200:260]).save(tmp_path / "a.png")
    result = torchdr("evaluate", tmp_path, "--kernel", "gaussian:0.6", "--model", "tv")
    assert (result.exit_code == 0, "too small" in " ".join(result.stderr.split())) == (
        fits,
        not fits,
    )


def test_a_config_without_its_kind_is_told_which_it_needs(tmp_path):
    text = CONFIG.replace("kernel_size = [5, 9]", "operators = ['mri']").replace("coarse_", "# ")
    with pytest.raises(ValueError, match='need kind = "reconstruction"'):
        read_train_config(config(tmp_path, "kindless", text))
