"""What the second release stored still loads, and old import paths still work."""

import importlib
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from tests.released.test_released import assert_a_rerun_skips
from torchdr import DR1, Status, deblur, kernels
from torchdr.core.old_paths import MOVED, RENAMED
from torchdr.files.checkpoints import load_checkpoint
from torchdr.imaging.models.base import Architecture
from torchdr.training.config import read_train_config
from torchdr.training.starts import new_network
from torchdr.training.train import train

HERE = Path(__file__).parent / "second"
every_problem = pytest.mark.parametrize("name", ["real", "complex", "rescaled", "others"])


@pytest.fixture
def stored():
    return torch.load(HERE / "modules.pt", weights_only=False)


@every_problem
def test_pickled_solvers_and_problems(name, stored):
    problem, x0 = stored["problems"][name]
    problem.load_state_dict(stored["state_dicts"][name])
    for solver, expected in zip(stored["solvers"], stored["results"][name], strict=True):
        torch.testing.assert_close(solver(problem, x0).x, expected)


@every_problem
def test_a_pickled_solution_goes_on(name, stored):
    problem, x0 = stored["problems"][name]
    solution = DR1(tol=1e-4)(problem, x0, state=stored["unfinished"][name].state)
    expected = stored["minima"][name]
    torch.testing.assert_close(problem.objective(solution.x), expected, rtol=2e-3, atol=0)


def test_pickled_networks(stored):
    for network, arguments, expected in stored["networks"]:
        found = network(*arguments)
        found, expected = (getattr(each, "x", each) for each in (found, expected))
        # The operators round differently, and the layers add that up to 2e-5.
        torch.testing.assert_close(found, expected, atol=5e-5, rtol=0)


def test_the_other_pickles_and_a_checkpoint(stored):
    b, kernel = stored["problems"]["real"][1], kernels.gaussian(3, 1.0)
    assert (stored["status"], stored["progress"][0].x.shape) == (Status.STOPPED, b.shape)
    torch.testing.assert_close(stored["transform"](b), deblur(b, kernel, noise=0.02))
    loaded = load_checkpoint(HERE / "run.safetensors").network
    torch.testing.assert_close(loaded.state_dict(), stored["learned"].state_dict())
    restored = deblur(stored["blurred"], kernel, HERE / "run.safetensors", noise=0.02)
    torch.testing.assert_close(restored, stored["restored"], atol=1e-4, rtol=0)


def test_a_training_run_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("run", "sharp"):
        Path(folder).mkdir()
    Image.radial_gradient("L").save("sharp/a.png")
    shutil.copy(HERE / "run.safetensors", "run/checkpoint.safetensors")
    config = read_train_config(HERE.parent / "train.toml").model_copy(update={"steps": 4})
    assert [row["step"] for row in train(config, progress=False)] == [2, 4]


def test_the_config_of_its_model_still_builds_that_model():
    network = new_network(read_train_config(HERE / "train-learned.toml"))
    assert (network.format_version, network.architecture) == (2, Architecture(7, 32, 48, (0.6, 25)))


def test_a_rerun_skips_what_the_report_lists(tmp_path):
    assert_a_rerun_skips(HERE / "report.jsonl", tmp_path)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_has_the_classes_and_functions_of_its_successors(old):
    module = importlib.import_module(f"torchdr.{old}")
    for new in MOVED[old].split():
        for name, member in vars(importlib.import_module(f"torchdr.{new}")).items():
            assert not callable(member) or getattr(module, name) is member
    assert not hasattr(module, "never_there")


@pytest.mark.parametrize("old", RENAMED)
def test_an_old_name(old):
    module, _, name = f"torchdr.{old}".rpartition(".")
    found = getattr(importlib.import_module(module), name)
    assert f"{found.__module__}.{found.__name__}" == f"torchdr.{RENAMED[old]}"
