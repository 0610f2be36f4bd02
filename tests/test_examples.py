import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from tests.pictures import save_blurred
from torchdr.training.demo import PHOTOGRAPH

ROOT = Path(__file__).parents[1]

# The arguments, and a test of the printed decimal numbers.
EXAMPLES = {
    "apply_network": (["images", "clean"], lambda n: Path("clean/cats/a.png").exists()),
    "block_in_a_network": ([], lambda n: n[-1] > n[0] + 2),
    "ct": (["--steps", "3"], lambda n: n[-1] > n[-2] + 1),
    "data_loader": (["images"], None),
    "draw_gallery": (["gallery.md"], lambda n: Path("a/b.jpg").exists() and n[0] < 99),
    "equilibrium": (["--steps", "4"], lambda n: n[1] > n[0]),
    "fit_kernel_width": ([], lambda n: abs(n[1] - n[0]) < 0.1),
    "fit_window_spectra": (["photographs", "spectra.safetensors"], None),
    "heron": ([], lambda n: {53.043627, 42.882115} < set(n)),
    "inpainting": ([], lambda n: n[0] > 22),
    "learn_steps": (["--steps", "40"], lambda n: n[0] >= n[2] and n[3] >= n[5]),
    "learn_weight": ([], lambda n: n[-1] > n[1] + 2),
    "learn_weight_map": (["--steps", "3", "--picture", "map.png"], lambda n: n[1] > 26),
    "make_training_images": (["made", "--leaves", "1"], None),
    "matrix_game": ([], lambda n: n == [0.25, 0.5, 0.25] * 2),
    "microscope_stack": ([], lambda n: n[1] < n[0] / 2),
    "mri": (["--steps", "3"], lambda n: n[1] > n[0] + 6),
    "own_classes": ([], lambda n: 88 <= n[0] <= 96),
    "paper_deblurring": (["--size", "32", "--iterations", "50"], lambda n: n[0] < n[2] < n[4]),
    "plug_and_play": (["--side", "48"], lambda n: n[1] > n[0] + 1),
    "predict_steps": (["--steps", "20"], lambda n: min(n[1:]) > n[0]),
    "robust_pca": ([], lambda n: n[1] < n[0] / 4),
    "varying_blur": (["varying.png"], lambda n: n[2] > n[1] + 2 and n[3] > n[0] + 0.5),
    "tgv": ([], lambda n: n[1] > n[0] + 1),
    "training_pairs": (["images", "made"], lambda n: len(list(Path("made").rglob("a.png"))) == 2),
    "tv_model": ([], lambda n: n[0] < 1e-4),
    "self_supervised_ct": (["--steps", "2"], lambda n: n[2] > n[1] > n[0] + 3),
    "svm": ([], lambda n: n[-1] > 88),
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_blurred(tmp_path / "images/cats/a.png")
    (tmp_path / "photographs").mkdir()
    code = "import torch\nb = x = torch.rand(1, 1, 8, 8)\n"
    (tmp_path / "gallery.md").write_text(f"```python\n{code}```\n\n![noise](a/b.jpg) 99 s")
    shutil.copy(PHOTOGRAPH, tmp_path / "photographs")


def test_every_example_is_run():
    assert {path.stem for path in ROOT.glob("examples/*.py")} == set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, monkeypatch, capsys):
    arguments, holds = EXAMPLES[name]
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert holds is None or holds([float(n) for n in re.findall(r"\d+\.\d+", printed)]), printed
