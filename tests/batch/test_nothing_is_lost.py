"""A job neither replaces nor passes over anything in silence."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tests.commands import torchdr
from tests.pictures import save_blurred
from torchdr.batch import deblur_files, process_files
from torchdr.batch.settings import _OF_THE_JOB, Settings


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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
