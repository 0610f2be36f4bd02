"""What release 0.1.0 stored still loads, and gives the results that it gave then."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from tests.pictures import KERNEL, blurred_cat, score
from torchdr import DR1, Problem, Term, Unrolled, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.batch import deblur_files
from torchdr.files.checkpoints import load_checkpoint
from torchdr.files.reports import REPORT_NAME
from torchdr.training.config import read_train_config
from torchdr.training.train import train

HERE = Path(__file__).parent


@pytest.fixture
def stored():
    return torch.load(HERE / "modules.pt", weights_only=False)


def test_pickled_solvers_and_problems(stored):
    b = stored["b"]
    for solver, expected in stored["solvers"]:
        torch.testing.assert_close(solver(stored["problem"], b).x, expected)
    problem, solver, expected = stored["catalogue"]
    torch.testing.assert_close(solver(problem, b).x, expected, atol=1e-4, rtol=0)


def test_a_pickled_solution_goes_on(stored):
    problem, unfinished = stored["problem"], stored["unfinished"]
    assert problem.dual_objective(unfinished.v) <= stored["minimum"]
    solution = DR1()(problem, stored["b"], state=unfinished.state)
    assert (unfinished.form, solution.form) == ("tensor", "native")
    torch.testing.assert_close(problem.objective(solution.x), stored["minimum"])


def test_a_pickled_network_and_a_checkpoint(stored):
    network, arguments, expected = stored["network"]
    loaded = load_checkpoint(HERE / "checkpoint.safetensors").network.eval()
    loaded.load_state_dict(stored["state_dicts"][2])
    for each in (network, loaded, load_checkpoint(HERE / "checkpoint.safetensors").network.eval()):
        torch.testing.assert_close(each(*arguments), expected, atol=1e-4, rtol=0)


def test_a_checkpoint_restores():
    observed, sharp = blurred_cat()
    restored = deblur(observed, KERNEL, HERE / "run.safetensors")
    assert score(restored, sharp) > score(observed, sharp)


def test_a_training_run_resumes_in_its_own_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("run", "sharp"):
        Path(folder).mkdir()
    Image.radial_gradient("L").save("sharp/a.png")
    shutil.copy(HERE / "run.safetensors", "run/checkpoint.safetensors")
    config = read_train_config(HERE / "train.toml").model_copy(update={"steps": 4})
    assert [row["step"] for row in train(config, progress=False)] == [2, 4]
    before, after = map(
        load_checkpoint, (HERE / "run.safetensors", Path("run/checkpoint.safetensors"))
    )
    assert after.network.format_version == 1
    assert after.optimiser.keys() == before.optimiser.keys()
    old, new = (each.network.priors[0].tail.weight for each in (before, after))
    assert 0 < (new - old).abs().max() < 0.1


def test_a_pickled_transform(stored):
    expected = deblur(stored["b"], kernels.gaussian(3, 1.0), noise=0.02)
    torch.testing.assert_close(stored["transform"](stored["b"]), expected)


def test_state_dicts(stored):
    terms = [
        Term(fn.SquaredL2(), op.Blur(torch.ones(3, 3)), offset=torch.zeros(1, 1, 6, 8)),
        Term(fn.L1(), 7 * op.Haar(2)),
        Term(fn.L21(), op.Gradient()),
    ]
    problem, network = Problem(fn.Box(), terms), Unrolled(DR1, 3, 3)
    problem.load_state_dict(stored["state_dicts"][0])
    network.load_state_dict(stored["state_dicts"][1])
    torch.testing.assert_close(network(problem, stored["b"]).x, stored["solvers"][-1][1])


def test_a_rerun_skips_what_the_report_lists(tmp_path):
    assert_a_rerun_skips(HERE / "report.jsonl", tmp_path)


def assert_a_rerun_skips(report, tmp_path):
    record = json.loads(report.read_text())
    for folder, stamp in (("in", "input_stamp"), ("out", "output_stamp")):
        (path := tmp_path / folder / "a.png").parent.mkdir()
        Image.new("L", (8, 6)).save(path)
        os.truncate(path, record[stamp][0])
        os.utime(path, ns=(record[stamp][1],) * 2)
    shutil.copy(report, tmp_path / "out" / REPORT_NAME)
    assert deblur_files(tmp_path / "in", tmp_path / "out", "disk:1")[:3] == (0, 1, {})
