"""A job goes on from the report of any release."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from tests.released.stored import RELEASES
from torchdr.batch import deblur_files, process_files
from torchdr.files.reports import REPORT_NAME


def lay_out(report, folder):
    """An input and a result with the sizes and dates that the report has."""
    record = json.loads(report.read_text())
    for name, stamp in (("in", "input_stamp"), ("out", "output_stamp")):
        (path := folder / name / "a.png").parent.mkdir()
        Image.new("L", (8, 6)).save(path)
        os.truncate(path, record[stamp][0])
        os.utime(path, ns=(record[stamp][1],) * 2)
    shutil.copy(report, folder / "out" / REPORT_NAME)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_rerun_skips_what_is_finished_and_replaces_it_for_other_settings(release, tmp_path):
    lay_out(release / "report.jsonl", tmp_path)
    assert deblur_files(tmp_path / "in", tmp_path / "out", "disk:1")[:3] == (0, 1, {})
    assert deblur_files(tmp_path / "in", tmp_path / "out", "disk:2")[:3] == (1, 0, {})


@pytest.mark.parametrize("release", RELEASES[:3], ids=lambda path: path.name)
def test_a_namesake_with_the_same_date_is_another_input(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lay_out(release / "report.jsonl", Path())
    shutil.copytree("in", "later")
    assert (
        "is the result of in/a.png" in deblur_files("later", "out", "disk:1").failed["later/a.png"]
    )


def test_a_function_with_a_version_is_still_finished(tmp_path):
    lay_out(RELEASES[3] / "function-report.jsonl", tmp_path)
    settings = {"version": 1, "tile": 4, "overlap": 0}
    assert process_files(tmp_path / "in", tmp_path / "out", torch.sqrt, **settings).skipped == 1
