"""The weights and checkpoints of every release load, and give the results that they gave then."""

import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from tests.pictures import KERNEL, blurred_cat, score
from tests.released.stored import RELEASES, load_old, load_states
from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, Unrolled, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.files.checkpoints import load_checkpoint
from torchdr.imaging.models.base import Architecture
from torchdr.training.config import read_train_config
from torchdr.training.starts import new_network
from torchdr.training.train import train

FIRST, SECOND, THIRD, FOURTH = RELEASES
GAUSSIAN = kernels.gaussian(3, 1.0)


def loaded(module, old):
    module.load_state_dict(old if isinstance(old, dict) else old.state_dict())
    return module


def first_problem(stored):
    terms = [
        Term(fn.SquaredL2(), op.Blur(torch.ones(3, 3)), offset=torch.zeros(1, 1, 6, 8)),
        Term(fn.L1(), 7 * op.Haar(2)),
        Term(fn.L21(), op.Gradient()),
    ]
    return loaded(Problem(fn.Box(), terms), stored["state_dicts"][0])


def tv_problem(b, loss, weight):
    terms = [Term(loss, op.Blur(GAUSSIAN), offset=b), Term(fn.L21(weight), op.Gradient())]
    return Problem(fn.Box(0, 1), terms)


def test_the_first_release(monkeypatch):
    stored = load_states(FIRST / "modules.pt", monkeypatch)
    problem, (pickled, expected) = first_problem(stored), stored["solvers"][-1]
    for old in (pickled, stored["state_dicts"][1]):
        net = loaded(Unrolled(DR1, 3, 3), old)
        torch.testing.assert_close(net(problem, stored["b"]).x, expected)

    pickled, arguments, expected = stored["network"]
    network = load_checkpoint(FIRST / "checkpoint.safetensors").network.eval()
    for old in (network.state_dict(), pickled, stored["state_dicts"][2]):
        torch.testing.assert_close(loaded(network, old)(*arguments), expected, atol=1e-4, rtol=0)

    solution = DR1()(problem, stored["b"], state=stored["unfinished"].state)
    torch.testing.assert_close(problem.objective(solution.x), stored["minimum"])


def test_the_second_release(monkeypatch):
    stored = load_states(SECOND / "modules.pt", monkeypatch)
    b = stored["problems"]["real"][1]
    problem = loaded(tv_problem(0 * b, fn.Huber(), 1.0), stored["state_dicts"]["real"])
    (pickled, _, expected), (reconstruction, (y, mri, shape), image) = stored["networks"]
    net = loaded(Unrolled(DR1, 3, 2), pickled)
    # The operators round differently, and the layers add that up to 2e-5.
    torch.testing.assert_close(net(problem, b).x, expected.x, atol=5e-5, rtol=0)
    mri = loaded(op.Diagonal(torch.ones(6, 8, dtype=bool)) @ op.Fourier(centred=True), mri)
    net = loaded(ReconstructionNet(layers=1, method=DR1), reconstruction)
    torch.testing.assert_close(net(y, mri, shape), image, atol=5e-5, rtol=0)

    solution = DR1(tol=1e-4)(problem, b, state=stored["unfinished"]["real"].state)
    minimum = stored["minima"]["real"]
    torch.testing.assert_close(problem.objective(solution.x), minimum, rtol=2e-3, atol=0)

    network = load_checkpoint(SECOND / "run.safetensors").network
    torch.testing.assert_close(network.state_dict(), stored["learned"].state_dict())
    restored = deblur(stored["blurred"], GAUSSIAN, SECOND / "run.safetensors", noise=0.02)
    torch.testing.assert_close(restored, stored["restored"], atol=1e-4, rtol=0)


@torch.no_grad()
def test_the_third_release_s_networks():
    stored, model = load_old(THIRD / "modules.pt"), THIRD / "model.safetensors"
    for blurred, kernel, expected in stored["deblurred"]:
        torch.testing.assert_close(deblur(blurred, kernel, model), expected, atol=2e-4, rtol=0)
    net = ReconstructionNet.pretrained(weights=model)
    torch.testing.assert_close(net.state_dict(), stored["net"].state_dict())
    mri = op.Diagonal(torch.ones(24, 24, dtype=bool)) @ op.Fourier(centred=True)
    cases = zip((mri, op.Identity()), stored["reconstructed"], strict=True)
    for operator, ((y, old, *others), expected) in cases:
        found = net(y, loaded(operator, old), *others)
        torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)


def test_the_third_release_s_state():
    stored, state = load_old(THIRD / "problems.pt"), torch.load(THIRD / "state.pt")
    b = stored["b"]
    blur = op.Diagonal(b[0] > 0.2) @ op.Blur(GAUSSIAN) + 0.1 * op.Identity()
    terms = [Term(fn.Huber(2.0), blur, offset=b), Term(0.5 * fn.L21(0.1), op.Gradient())]
    problem = loaded(Problem(fn.Box(0, 1), terms), stored["problem"])
    solution = DR1(tol=0, max_iter=55)(problem, b, state=state)
    torch.testing.assert_close(solution.x, stored["next"])
    net = loaded(Unrolled(DR2, 3, 2), stored["net"])
    torch.testing.assert_close(net(problem, b).x, stored["layers"])


def test_the_fourth_release():
    stored = torch.load(FOURTH / "states.pt")
    b = stored["b"]
    problem = tv_problem(b, fn.SquaredL2(), 0.05)
    solution = DR1(tol=0, max_iter=55)(problem, b, state=stored["state"])
    torch.testing.assert_close(solution.x, stored["next"])
    cases = [(DR1, *stored["DR1"]), (DR2, *stored["DR2"])]
    cases.append((DR1, load_old(FOURTH / "module.pt"), stored["DR1"][1]))
    for method, old, expected in cases:
        torch.testing.assert_close(loaded(Unrolled(method, 3, 2), old)(problem, b).x, expected)
    old, expected = stored["reconstruction"]
    net = ReconstructionNet(layers=2, prior=torch.nn.Conv2d(1, 1, 3, padding=1), method=DR1)
    found = loaded(net, old)(b, op.Blur(GAUSSIAN), b.shape, 0.05)
    torch.testing.assert_close(found, expected, atol=5e-5, rtol=0)


def test_a_checkpoint_of_format_1_restores():
    observed, sharp = blurred_cat()
    restored = deblur(observed, KERNEL, FIRST / "run.safetensors")
    assert score(restored, sharp) > score(observed, sharp)


@pytest.mark.parametrize(("release", "version"), [(FIRST, 1), (SECOND, 2), (FOURTH, 2)])
def test_a_training_run_resumes_in_its_own_format(release, version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("run", "sharp"):
        Path(folder).mkdir()
    Image.radial_gradient("L").save("sharp/a.png")
    shutil.copy(release / "run.safetensors", path := Path("run/checkpoint.safetensors"))
    before = load_checkpoint(path)
    config = read_train_config(FIRST / "train.toml").model_copy(update={"steps": 4})
    assert [row["step"] for row in train(config, progress=False)] == [2, 4]
    after = load_checkpoint(path)
    assert after.network.format_version == version
    assert after.optimiser.keys() == before.optimiser.keys()
    old, new = (torch.cat([*map(torch.flatten, a.network.parameters())]) for a in (before, after))
    assert 0 < (new - old).abs().max() < 0.1


def test_the_config_of_the_second_release_s_model_still_builds_that_model():
    network = new_network(read_train_config(SECOND / "train-learned.toml"))
    assert (network.format_version, network.architecture) == (2, Architecture(7, 32, 48, (0.6, 25)))
