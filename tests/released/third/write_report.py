"""Writes a job's report. Run it with version 0.3.0 (commit 4ab803c) on the path."""

import os
import shutil
import tempfile
from pathlib import Path

from PIL import Image

from torchdr.batch import deblur_files

REPORT = Path(__file__).resolve().with_name("report.jsonl")

with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    Path("in").mkdir()
    Image.radial_gradient("L").resize((8, 6)).save("in/a.png")
    shutil.copy(deblur_files("in", "out", "disk:1").report, REPORT)
