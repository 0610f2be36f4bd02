import csv
import math

import pytest
import torch
from PIL import Image
from skimage import data, transform

from tests.commands import torchdr, torchrun
from tests.pictures import KERNEL, blurred_cat, score
from tests.training.test_train import CONFIG, config, weights
from torchdr import ReconstructionNet, deblur
from torchdr import operators as op
from torchdr.files.checkpoints import load_checkpoint
from torchdr.testing import check_adjoint
from torchdr.training import measurements
from torchdr.training.config import Images
from torchdr.training.photographs import Photographs

COMMON = """
output = '{folder}/{name}'
batch = 2
device = 'cpu'
validate_every = 4
optimiser.warmup = 0
data.folders = ['{folder}/sharp']
data.validation = '{folder}/sharp'
data.crop = 32
"""
DENOISER = f"""{COMMON}
kind = 'denoiser'
steps = 24
data.images = ['grey', 'colour', 'complex']
data.drawn = 0.5
network.width = 4
"""
LAYERS = f"""{COMMON}
kind = 'reconstruction'
steps = 8
data.operators = ['denoising', 'inpainting', 'blur', 'zoom', 'mri', 'ct']
network.layers = 2
network.start = '{{folder}}/prior/model.safetensors'
photographs = {{{{ layers = 2, kernel_size = [5, 9] }}}}
"""
OWN = f"""{COMMON}
kind = 'reconstruction'
steps = 8
data.operators = ['{{folder}}/scanner.py:stripes']
data.augment = false
network.start = '{{folder}}/layers/model.safetensors'
"""
SCANNER = """
import torch
from torchdr import operators as op

def stripes(shape):
    return op.Diagonal(torch.arange(shape[-1]) % 2 == 0)

def matrix(shape):
    return torch.eye(3)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a denoiser, and the layers that were tuned from it."""
    folder = tmp_path_factory.mktemp("reconstruction")
    (folder / "sharp").mkdir()
    Image.fromarray(data.astronaut()[::4, ::4]).save(folder / "sharp/a.png")
    (folder / "scanner.py").write_text(SCANNER)
    for name, text in (("prior", DENOISER), ("layers", LAYERS)):
        result = torchdr("train", config(folder, name, text))
        assert result.exit_code == 0, result.output
    return folder


def scores(run):
    rows = csv.DictReader((run / "log.csv").read_text().splitlines())
    return [float(row["validation_psnr"]) for row in rows]


def test_both_stages_improve_and_the_result_serves_both_uses(folder):
    for run in ("prior", "layers"):
        assert scores(folder / run)[-1] > scores(folder / run)[0]
    model, (observed, sharp) = folder / "layers/model.safetensors", blurred_cat()
    assert score(deblur(observed, KERNEL, model), sharp) > score(observed, sharp)
    net = ReconstructionNet.pretrained(weights=model)
    stored = load_checkpoint(model).network.reconstruction
    torch.testing.assert_close(net.state_dict(), stored.state_dict(), atol=0, rtol=0)


def test_two_processes_reach_the_same_weights(folder):
    result = torchrun("train", config(folder, "two", LAYERS))
    assert result.returncode == 0, result.stderr
    torch.testing.assert_close(
        weights(folder / "two"), weights(folder / "layers"), atol=2e-4, rtol=0
    )


@pytest.mark.parametrize(
    "text",
    [
        DENOISER,
        LAYERS.replace("{{ layers", "{{ colour = 1.0, highlights = 0.5, layers"),
        LAYERS + "network.checkpoint = true\n",
        CONFIG,
    ],
    ids=["denoiser", "colour", "checkpointed", "deblurring"],
)
def test_mixed_precision_learns_as_much_and_keeps_single_weights(folder, tmp_path, text):
    runs = [folder / f"{tmp_path.name}-{each}" for each in ("false", "true")]
    for run, flag in zip(runs, ("false", "true"), strict=True):
        result = torchdr("train", config(folder, run.name, f"mixed_precision = {flag}{text}"))
        assert result.exit_code == 0, result.output
    assert scores(runs[1]) == pytest.approx(scores(runs[0]), abs=0.1)
    single, mixed = map(weights, runs)
    assert all(mixed[name].dtype == single[name].dtype for name in single)
    assert not all(torch.equal(single[name], mixed[name]) for name in single)


def test_fine_tuning_on_an_operator_of_the_user_resumes_with_checkpointed_layers(folder):
    steady = OWN + "optimiser.decay = 0.0\n"
    result = torchdr("train", config(folder, "own", steady))
    assert "ReconstructionNet.pretrained(weights=" in result.stdout
    assert scores(folder / "own")[-1] > scores(folder / "own")[0]
    for text in (steady.replace("steps = 8", "steps = 4"), steady + "network.checkpoint = true"):
        assert torchdr("train", config(folder, "resumed", text)).exit_code == 0
    torch.testing.assert_close(weights(folder / "resumed"), weights(folder / "own"))

    model, x = folder / "own/model.safetensors", torch.rand(1, 1, 8, 8)
    assert ReconstructionNet.pretrained(weights=model)(x, op.Identity(), x.shape).shape == x.shape
    with pytest.raises(ValueError, match="not trained for deblur"):
        deblur(x, KERNEL, model)


def test_a_run_without_a_start_has_the_width_that_it_asks_for(folder):
    text = OWN.replace("network.start", "network.width = 3\nnetwork.layers = 2 #")
    assert torchdr("train", config(folder, "fresh", text)).exit_code == 0
    net = ReconstructionNet.pretrained(weights=folder / "fresh/model.safetensors")
    assert (net.prior.width, net.unrolled.layers) == (3, 2)


def test_a_denoiser_is_no_reconstruction_network(folder):
    with pytest.raises(ValueError, match="holds no reconstruction network"):
        ReconstructionNet.pretrained(weights=folder / "prior/model.safetensors")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("'reconstruction'", "'recon'", "must be one of"),
        ("{folder}/scanner.py:stripes", "pet", "nor one of denoising"),
        ("scanner.py", "absent.py", "does not exist"),
        (":stripes", ":spots", "defines no function 'spots'"),
        (":stripes", ":matrix", "not a LinearOperator"),
        ("layers/model", "absent/model", "nor a file"),
        ("steps = 8", "network.width = 5", "'network.start' has 4"),
        ("steps = 8", "photographs.shares = 1", "did you mean 'share'"),
        ("steps = 8", "data.noise = [9.0, 1.0]", "smallest, largest"),
        ("{name}", "prior", "other settings for kind"),
    ],
)
def test_mistakes_are_named(folder, old, new, message):
    result = torchdr("train", config(folder, "wrong", OWN.replace(old, new)))
    assert result.exit_code == 2
    assert message in " ".join(result.stderr.split())


@pytest.mark.parametrize("name", measurements.BUILT_IN)
def test_each_built_in_operator_fits_the_smallest_crop(name):
    for _ in range(8):
        operator = measurements.BUILT_IN[name]((1, 16, 16))
        check_adjoint(operator, (2, 1, 16, 16))
        assert operator(torch.ones(1, 1, 16, 16)).any()


def test_the_projector_agrees_with_scikit_image():
    x = transform.resize(data.shepp_logan_phantom(), (65, 65), anti_aliasing=True)
    ours = measurements._projector(65, 65, 6, 180)(torch.tensor(x)[None, None]).view(6, -1)
    theirs = torch.tensor(transform.radon(x, -30.0 * torch.arange(6).numpy())).T
    # Its 94 detectors lie between the 65 of scikit-image.
    ours = (ours[:, 14:79] + ours[:, 15:80]) * theirs.sum() / (2 * ours.sum())
    assert (ours - theirs).norm() < 0.06 * theirs.norm()


def test_only_the_share_that_is_asked_for_is_drawn_over(tmp_path):
    Image.new("L", (40, 40), 128).save(tmp_path / "blank.png")
    places = {"folders": [str(tmp_path)], "validation": str(tmp_path)}
    for drawn, expected in ((0.0, range(1)), (0.5, range(12, 29))):
        photographs = Photographs(Images(**places, crop=32, augment=False, drawn=drawn))
        assert sum(bool(photographs.scene("grey").std() > 1e-4) for _ in range(40)) in expected


def test_the_loss_stops_falling_where_errors_cannot_be_seen(folder):
    assert (
        torchdr("train", config(folder, "faint", DENOISER + "data.noise = [0.01, 0.01]")).exit_code
        == 0
    )
    loss = load_checkpoint(folder / "faint/model.safetensors").training["history"][-1]["loss"]
    assert 255 * math.exp(loss / 2) == pytest.approx(2, abs=0.1)
