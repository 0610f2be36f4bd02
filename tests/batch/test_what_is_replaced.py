"""A job neither replaces nor passes over anything in silence."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage

from tests.commands import torchdr
from tests.pictures import save_blurred
from tests.small_files import contents, levels, negative, save
from torchdr.batch import deblur_files, process_files
from torchdr.batch.settings import _OF_THE_JOB, Settings

zarr, h5py = pytest.importorskip("zarr"), pytest.importorskip("h5py")


@pytest.fixture(autouse=True)
def _with_inputs(_in_a_scratch_folder):
    save_blurred(Path("in/a.png"))


@pytest.mark.parametrize("paths", [("in", "s3://bucket/out"), ("memory://in", "out")])
def test_a_url_is_refused(paths):
    with pytest.raises(ValueError, match="is a URL"):
        deblur_files(*paths, "disk:2")
    assert [each.name for each in Path().iterdir()] == ["in"]


def test_a_link_to_itself_gets_a_plain_error():
    Path("out").symlink_to("out")
    assert torchdr("deblur", "in", "-k", "disk:2", "-o", "out").exit_code == 2


def test_a_folder_with_two_links_to_it_is_mirrored_twice():
    for name in ("all/one", "all/two"):
        Path(name).mkdir(parents=True)
        Path(name, "shared").symlink_to(Path("in").resolve())
    Path("in/back").symlink_to(Path("all").resolve())
    deblur_files("all", "out", "disk:2")
    found = sorted(map(str, Path("out").rglob("*.png")))
    assert found == ["out/one/shared/a.png", "out/two/shared/a.png"]


def test_another_folder_s_results_are_not_replaced():
    save_blurred(Path("later/a.png"), side=40)
    deblur_files("in", "out", "disk:2")
    first = Path("out/a.png").read_bytes()
    assert "is the result of" in deblur_files("later", "out", "disk:2").failed["later/a.png"]
    assert Path("out/a.png").read_bytes() == first


def test_a_result_that_is_edited_during_a_job_is_kept():
    process_files("in", "out", lambda x: x, version=1)

    def edits(x):
        Path("out/a.png").write_text("mine")
        return x

    assert process_files("in", "out", edits, version=2).failed
    assert Path("out/a.png").read_text() == "mine"


def test_jobs_on_one_output_take_turns():
    with ThreadPoolExecutor(2) as pool:
        summaries = list(pool.map(lambda _: deblur_files("in", "out", "disk:2"), range(2)))
    assert sorted((each.done, each.skipped) for each in summaries) == [(0, 1), (1, 0)]


def test_the_warning_filters_are_left_alone():
    for i in range(8):
        fits.writeto(f"in/{i}.fits", np.random.default_rng(i).random((20 + i, 20), "f4"))
    before = list(warnings.filters)
    assert deblur_files("in", "out", "disk:2").done == 9
    assert warnings.filters == before


def test_every_setting_that_decides_a_result_is_in_the_digest():
    usual = Settings()
    for name in Settings.model_fields.keys() - _OF_THE_JOB:
        with warnings.catch_warnings(action="ignore"):  # Of the value's type.
            assert usual.model_copy(update={name: "other"}).digest() != usual.digest(), name


def save_store(name):
    group = zarr.open_group(name, mode="w")
    group.create_array("raw", data=levels())
    group.create_array("labels", data=levels(seed=1))


def save_virtual():
    with h5py.File("data.h5", "w") as file:
        file["frames"] = levels()
    for name, source, array in (("middle.h5", "data.h5", "frames"), ("top.h5", "middle.h5", "raw")):
        layout = h5py.VirtualLayout((24, 24), "u1")
        layout[:] = h5py.VirtualSource(source, array, (24, 24))
        with h5py.File(name, "w") as file:
            file.create_virtual_dataset("raw", layout)


@pytest.mark.parametrize(
    ("source", "output", "kernel"),
    [
        ("scan.zarr/raw", "scan.zarr", "disk:1"),
        ("scan.zarr", "scan.zarr/inside.zarr", "disk:1"),
        ("top.h5", "data.h5", "disk:1"),
        ("in/a.png", "hard.png", "disk:1"),
        ("soft.png", "in/a.png", "disk:1"),
        ("in/a.png", "psf/a.png", "psf/a.png"),
        ("in", "psf", "psf"),
        ("in/a.png", "stars.tif", "points:stars.tif"),
        ("nested", "nested/sub", "disk:1"),
    ],
)
def test_no_input_is_touched_even_with_overwrite(source, output, kernel):
    save_store("scan.zarr")
    save_virtual()
    os.link("in/a.png", "hard.png")
    Path("soft.png").symlink_to("in/a.png")
    for name in ("psf/a.png", "nested/a.png", "nested/sub/a.png"):
        save(name, levels(5))
    stars = np.random.default_rng(0).normal(0, 1e-4, (96, 96))
    stars[16::32, 16::32] = 1
    tifffile.imwrite("stars.tif", ndimage.gaussian_filter(stars, 1.2).astype("f4"))
    before = contents()
    with pytest.raises(ValueError, match="an input"):
        deblur_files(source, output, kernel, overwrite=True)
    assert contents() == before


def test_a_single_output_replaces_only_its_own_unedited_result():
    other = save("b.png").read_bytes()
    assert "--overwrite" in process_files("in/a.png", "b.png", negative).failed["in/a.png"]
    assert Path("b.png").read_bytes() == other
    assert process_files("in/a.png", "b.png", negative, overwrite=True).done == 1
    assert process_files("in/a.png", "b.png", torch.sqrt).done == 1
    assert "is the result of" in process_files(save("c.png"), "b.png", negative).failed["c.png"]


def test_an_edit_that_keeps_the_size_and_the_date_is_noticed():
    process_files("in/a.png", "b.bmp", negative)
    status, edited = os.stat("b.bmp"), Path("b.bmp").read_bytes()[:-4] + b"mine"
    Path("b.bmp").write_bytes(edited)
    os.utime("b.bmp", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert process_files("in/a.png", "b.bmp", torch.sqrt).failed
    assert Path("b.bmp").read_bytes() == edited


def test_single_jobs_and_folder_jobs_know_each_other_s_results():
    for source, output, function in [("in", "out", negative), ("in/a.png", "out/a.png", abs)] * 2:
        assert process_files(source, output, function)[:3] == (1, 0, {})


def test_a_saved_kernel_replaces_only_an_earlier_estimate():
    Path("psf.csv").write_text("1,2,1")
    assert deblur_files("in/a.png", "b.png", save_kernel="psf.csv").failed
    assert (Path("psf.csv").read_text(), Path("b.png").exists()) == ("1,2,1", False)
    for output in ("b.png", "c.png"):
        assert deblur_files(save("small.png"), output, save_kernel="found.csv").done == 1


def test_a_file_in_the_place_of_the_report_is_kept():
    Path("out").mkdir()
    Path("out/torchdr-report.jsonl").write_text("my notes\n")
    with pytest.raises(ValueError, match="no report"):
        process_files("in", "out", negative)
    assert contents("out") == {Path("out/torchdr-report.jsonl"): b"my notes\n"}


def test_the_demo_and_training_spare_other_files():
    photograph = Path("in/a.png").read_bytes()
    assert "--overwrite" in torchdr("demo", "-o", "in/a.png").stderr
    assert Path("in/a.png").read_bytes() == photograph
    Path("in/log.csv").write_text("mine")
    Path("a.toml").write_text(
        "output = 'in'\nsteps = 1\n[data]\nfolders = ['in']\nvalidation = 'in'\n"
        "crop = 32\nkernel_size = [3, 5]"
    )
    assert "a new run would replace it" in torchdr("train", "a.toml").stderr
    assert Path("in/log.csv").read_text() == "mine"


def test_results_among_the_originals_are_no_inputs():
    process_files("in", "in/first", negative)
    process_files("in/a.png", "in/single.png", negative)
    summary = process_files("in", "in/second", torch.sqrt)
    assert (summary.done, sorted(summary.passed_over)) == (1, ["in/first", "in/single.png"])
    assert process_files("in/first", "again", negative).done == 1
    process_files("in/a.png", "all/one", negative)
    assert process_files("all", "last", negative).done == 1


def test_exclude_leaves_files_out_at_any_depth():
    for name in (
        "a_mask.png",
        "labels/b.png",
        "day/labels/deep/c.png",
        "day/d.png",
        "labels/e.gif",
    ):
        save(f"in/{name}")
    result = torchdr(
        "run", "torch:sqrt", "in", "-o", "out", "--exclude", "*_mask.png", "--exclude", "labels/*"
    )
    assert "2 processed, 0 skipped, 0 failed;" in result.stdout
    assert sorted(map(str, Path("out").rglob("*.png"))) == ["out/a.png", "out/day/d.png"]
    assert (
        process_files(["in/a.png", "in/a_mask.png"], "two", negative, exclude="*_mask*").done == 1
    )
    assert process_files("in", "out", torch.sqrt, exclude=["labels"])[:2] == (1, 2)


def test_two_jobs_on_one_store_do_not_mix():
    zarr.create_array("a.zarr", data=levels(32), chunks=(8, 8))

    def job(level):
        return process_files("a.zarr", "b.zarr", lambda x: 0 * x + level, tile=8, overlap=0).done

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(job, (0.2, 0.8))) == [1, 1]
    assert np.unique(zarr.open_array("b.zarr")[:]).tolist() in ([51], [204])


def test_the_summary_counts_unchanged_files_apart():
    save("in/black.png", np.zeros((8, 8), "u1"))
    assert process_files("in", "out", torch.sqrt).unchanged == ["in/black.png"]
    assert "1 processed, 1 left unchanged" in torchdr("run", "torch:sqrt", "in", "-o", "b").stdout


def test_an_original_in_the_output_folder_stays_an_input_after_a_refusal():
    original = save("in/sub/a.png").read_bytes()
    for overwrite in (False, True):
        with pytest.raises(ValueError, match="an input"):
            process_files("in", "in/sub", negative, overwrite=overwrite)
        assert process_files(save("other/a.png"), "in/sub", negative).failed
    assert Path("in/sub/a.png").read_bytes() == original
