import errno
import json
import os
import unicodedata

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image
from torch.utils.data import DataLoader
from torchvision import datasets, tv_tensors
from torchvision.transforms import v2

from tests.pictures import KERNEL, blurred_cat, pixels, save_blurred, score, sharp_cat
from torchdr import deblur
from torchdr.batch import Deblur, deblur_files
from torchdr.batch.route import Route
from torchdr.imaging.light import to_linear, to_srgb
from torchdr.imaging.simulate import simulate


@pytest.fixture
def source(tmp_path):
    for top, name in enumerate(["a.png", "sub/b é.PNG", "sub/deep/c.png"]):
        save_blurred(tmp_path / "in" / name, top=20 * top)
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def as_tensor(path):
    return torch.tensor(pixels(path)).permute(2, 0, 1) / 255


def test_a_tree_is_mirrored_and_each_result_is_that_of_deblur(source, out):
    names = files(source)
    save_blurred(source / ".hidden.png")
    (source / "notes.txt").write_text("no image")
    summary = deblur_files(source, out, KERNEL)
    assert (summary.done, summary.failed) == (3, {})
    assert files(out) == names | {"torchdr-report.jsonl"}
    for name in names:
        assert (
            as_tensor(out / name) - deblur(as_tensor(source / name), KERNEL)
        ).abs().max() < 0.6 / 255
    for record in map(json.loads, summary.report.read_text(encoding="utf-8").splitlines()):
        assert (record["status"], record["format_version"]) == ("done", 1)
        assert record["noise"] == pytest.approx(0.01, rel=0.3)
        assert min(record["weight"], record["iterations"], record["seconds"]) > 0


def test_a_rerun_redoes_only_what_changed(source, out):
    def done(kernel=KERNEL, **settings):
        return deblur_files(source, out, kernel, **{"iterations": 2} | settings).done

    assert [done(), done()] == [3, 0]
    save_blurred(source / "a.png", top=5)
    (out / "sub/deep/c.png").unlink()
    assert [done(), done(noise=0.1), done(noise=0.1), done(), done(KERNEL.T)] == [2, 3, 0, 3, 3]
    assert done(KERNEL.T, overwrite=True) == 3


def test_a_file_that_the_job_did_not_make_is_kept(source, out):
    content = save_blurred(out / "a.png").read_bytes()
    for _ in range(2):
        assert "--overwrite" in deblur_files(source, out, KERNEL).failed[str(source / "a.png")]
    assert (out / "a.png").read_bytes() == content


def test_a_bad_file_costs_only_itself(source, out):
    (source / "empty.png").touch()
    (source / "cut.png").write_bytes((source / "a.png").read_bytes()[:300])
    np.save(source / "nan.npy", np.full((32, 32, 3), np.nan))
    summary = deblur_files(source, out, KERNEL)
    causes = {os.path.basename(name): cause for name, cause in summary.failed.items()}
    assert (summary.done, sorted(causes)) == (3, ["cut.png", "empty.png", "nan.npy"])
    assert "empty" in causes["empty.png"]
    assert "NaN" in causes["nan.npy"]
    assert summary.report.read_text(encoding="utf-8").count('"failed"') == 3


def test_inputs_are_never_overwritten_or_read_back(source):
    for inputs, output in ((source, source), (source / "a.png",) * 2, (source / "a.png", source)):
        with pytest.raises(ValueError, match="input"):
            deblur_files(inputs, output, KERNEL)
    save_blurred(source / "a.jpg")
    runs = [deblur_files(source, source / "out", KERNEL)[:2] for _ in range(2)]
    assert runs == [(4, 0), (0, 4)]
    assert {"a.png", "a.jpg.png"} < files(source / "out")


def test_a_full_disk_ends_the_job_and_leaves_no_partial_file(source, out, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        deblur_files(source, out, KERNEL)
    assert not files(out)


def test_kernels_are_matched_by_name_and_flags_override_the_config(source, out, tmp_path):
    (tmp_path / "psf").mkdir()
    np.savetxt(tmp_path / "psf/a.csv", KERNEL, delimiter=",")
    np.save(tmp_path / "psf/c.npy", KERNEL.T)
    (tmp_path / "job.toml").write_text(
        f"kernel = '{tmp_path / 'psf'}'\nweight = 1.0\niterations = 3"
    )
    summary = deblur_files(source, out, config=tmp_path / "job.toml", weight=0.002)
    assert "no kernel named b é" in summary.failed[str(source / "sub/b é.PNG")]
    for name, kernel in (("a.png", KERNEL), ("sub/deep/c.png", KERNEL.T)):
        expected = deblur(as_tensor(source / name), kernel, weight=0.002, iterations=3)
        assert (as_tensor(out / name) - expected).abs().max() < 0.6 / 255


def test_all_orientations_give_one_upright_result_and_alpha_passes(source, out):
    upright, turn = Image.open(source / "a.png"), Image.Transpose
    upright.putalpha(Image.linear_gradient("L").resize(upright.size))
    flips = [turn.FLIP_LEFT_RIGHT, turn.ROTATE_180, turn.FLIP_TOP_BOTTOM]
    turns = [turn.TRANSPOSE, turn.ROTATE_90, turn.TRANSVERSE, turn.ROTATE_270]
    for orientation, image in enumerate([upright, *map(upright.transpose, flips + turns)], 1):
        tags = Image.Exif()
        tags[ExifTags.Base.Orientation] = orientation
        image.save(source / f"{orientation}.png", exif=tags)
    deblur_files(source, out, KERNEL)
    for orientation in range(1, 9):
        result = pixels(out / f"{orientation}.png")
        np.testing.assert_allclose(result[..., :3], pixels(out / "a.png"), atol=1)
        np.testing.assert_array_equal(result[..., 3], upright.getchannel("A"))


@pytest.mark.parametrize("model", ["tv", "learned"])
@pytest.mark.parametrize(
    ("dtype", "scale", "shift"), [("u2", 4095, 0), ("f4", 5000, -900), ("f8", 1e-6, 0)]
)
def test_other_scales_restore_as_well_as_eight_bits(tmp_path, model, dtype, scale, shift):
    observed, sharp = (each[1] for each in blurred_cat())
    tifffile.imwrite(tmp_path / "a.tif", np.stack([observed * scale + shift] * 2).astype(dtype))
    deblur_files(tmp_path / "a.tif", tmp_path / "b.tif", KERNEL, model=model)
    pages = tifffile.imread(tmp_path / "b.tif")
    assert (pages.dtype, len(pages)) == (dtype, 2)
    found = score(torch.tensor((pages[1].astype(float) - shift) / scale), sharp)
    assert found == pytest.approx(score(deblur(observed, KERNEL, model), sharp), abs=0.1)


def test_linear_light_suits_a_blur_made_in_it(tmp_path):
    scene = (2.5 * sharp_cat() - 0.7).clamp(0.05, 1)
    observed, sharp = map(to_srgb, simulate(to_linear(scene), KERNEL, 0.001))
    np.save(tmp_path / "a.npy", observed)
    scores = []
    for linear in (False, True):
        deblur_files(tmp_path / "a.npy", tmp_path / "b.npy", KERNEL, linear=linear)
        scores.append(score(torch.tensor(np.load(tmp_path / "b.npy")), sharp))
    assert scores[1] > scores[0] + 1


def test_the_transform_in_a_data_loader(source):
    transform = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True), Deblur(KERNEL)])
    images, _ = next(iter(DataLoader(datasets.ImageFolder(source, transform), 2, num_workers=1)))
    expected = deblur(as_tensor(source / "sub/b é.PNG"), KERNEL)
    torch.testing.assert_close(images[0], expected, atol=1e-4, rtol=0)
    mask = tv_tensors.Mask(torch.eye(32))
    assert Deblur(KERNEL)(images[0], mask)[1] is mask


def test_outputs_differ_by_more_than_case_and_unicode_form(tmp_path, out):
    for name in ("a.png", "A.jpg", "\u00e9.png", "e\u0301.jpg"):
        save_blurred(tmp_path / "in" / name)
    deblur_files(tmp_path / "in", out, KERNEL, format="png")
    assert len({unicodedata.normalize("NFC", p.name).lower() for p in out.glob("*.png")}) == 4


def test_several_inputs_need_a_folder_of_their_own(source, tmp_path):
    for output, cause in ((tmp_path / "b.png", "must be a folder"), (source, "is an input folder")):
        with pytest.raises(ValueError, match=cause):
            deblur_files(source, output, KERNEL)


def test_no_work_is_done_for_a_result_that_cannot_be_written(source, out, monkeypatch):
    monkeypatch.setattr(Route, "_load", lambda *_: pytest.fail("it was restored"))
    (source / "a.png").unlink()
    out.mkdir()
    (out / "sub").write_text("A file in the place of a folder.")
    assert len(deblur_files(source, out, KERNEL).failed) == 2
