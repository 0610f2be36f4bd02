"""Jobs drawn at random, some of them killed, in one tree: nothing that matters is ever lost."""

import itertools
import os
import random
import signal
import warnings
from pathlib import Path

import pytest
import torch

from tests.small_files import encoded, levels, negative, save, save_shard
from torchdr.batch import process_files

zarr, h5py = pytest.importorskip("zarr"), pytest.importorskip("h5py")

INPUTS = [
    "top",
    "top/day",
    "top/day/day",
    "other",
    "link",
    "top/a.png",
    "top/day/a.png",
    "soft.png",
    "hard.png",
    "other/scan.zarr",
    "other/scan.zarr/raw",
    "other/a.h5",
    "other/a.tar",
]
FOLDERS = ["out", "out/day", "top", "top/day", "top/new", "link/new", "other", "."]
FILES = {
    ".png": [
        "b.png",
        "top/a.png",
        "link/a.png",
        "out/a.png",
        "soft.png",
        "hard.png",
        "other/a.png",
    ],
    ".zarr": ["b.zarr", "other/scan.zarr", "other/scan.zarr/in.zarr", "out/scan.zarr"],
    ".h5": ["b.h5", "other/a.h5", "out/a.h5"],
    ".tar": ["b.tar", "other/a.tar"],
}


def plant():
    for seed, folder in enumerate(("top", "top/day", "top/day/day", "other")):
        save(f"{folder}/a.png", levels(8, seed))
    Path("link").symlink_to("top/day")
    Path("soft.png").symlink_to("top/a.png")
    os.link("other/a.png", "hard.png")
    zarr.open_group("other/scan.zarr").create_array("raw", data=levels(16), chunks=(8, 8))
    with h5py.File("other/a.h5", "w") as file:
        file["raw"] = levels(8)
    save_shard("other/a.tar", {"0.png": encoded(levels(8))})


def snapshot(top="."):
    """By real path, without the hidden records and the report, which are a job's own."""
    paths = [
        Path(top),
        *(Path(a, name) for a, _, names in os.walk(top, followlinks=True) for name in names),
    ]
    return {
        path.resolve(): path.read_bytes()
        for path in paths
        if path.is_file() and not any(part.lstrip(".").startswith("torchdr") for part in path.parts)
    }


def run(source, output, function, overwrite):
    try:
        return process_files(source, output, function, overwrite=overwrite, tile=8, overlap=0)
    except ValueError:
        return None


def run_until_killed(job, calls):
    """In a child, which dies at one of the moments when a name appears or goes."""
    with warnings.catch_warnings(action="ignore"):  # Python warns of a fork beside threads.
        child = os.fork()
    if child:
        os.waitpid(child, 0)
        return
    try:
        counter = itertools.count()

        def dying(call):
            def counted(*arguments, **options):
                if next(counter) == calls:
                    os.kill(os.getpid(), signal.SIGKILL)
                return call(*arguments, **options)

            return counted

        torch.set_num_threads(1)
        for name in ("replace", "unlink", "rmdir", "fsync"):
            setattr(os, name, dying(getattr(os, name)))
        run(*job)
    finally:
        os._exit(0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs fork")
@pytest.mark.parametrize("seed", range(int(os.environ.get("TEST_SEEDS", 12))))
def test_only_a_job_s_own_results_ever_change(seed):
    draw = random.Random(seed)
    plant()
    originals = set(snapshot())
    users, job = set(originals), None
    """The files that no job wrote, or that were edited since."""
    for _ in range(10):
        if job is None or draw.random() < 0.7:
            source = draw.choice(INPUTS)
            singles = FILES.get(".zarr" if "zarr" in source else Path(source).suffix, [])
            output = draw.choice(FOLDERS + 2 * singles)
        spelt = [draw.choice([a, os.path.abspath(a), f"top/../{a}"]) for a in (source, output)]
        job = (*spelt, draw.choice([negative, torch.sqrt]), overwrite := draw.random() < 0.25)
        before, inputs = snapshot(), set(snapshot(source))
        protected = users & inputs if Path(source).is_dir() and "zarr" not in source else inputs
        if Path(output).is_dir():  # An edited result in the job's own folder is no input of it.
            protected -= set(snapshot(output)) - originals
        protected = protected | (set() if overwrite else users)

        def assert_nothing_is_lost(before=before, protected=protected, job=job):
            after = snapshot()
            assert [path for path in protected if after.get(path) != before[path]] == [], job
            return after

        if draw.random() < 0.4:
            run_until_killed(job, draw.randrange(12))
            assert_nothing_is_lost()
        summary = run(*job)
        after = assert_nothing_is_lost()
        users -= {path for path in users if after.get(path) != before[path]}
        left = [a for a in Path().rglob(".torchdr*") if a.suffix != ".json"]
        assert not left, job
        if summary and summary.report and not overwrite:
            again = run(*job)
            assert (again.done, again.skipped) == (0, summary.done + summary.skipped), job
        originals &= users
        results = sorted(path for path in after.keys() - users if path.suffix == ".png")
        if results and draw.random() < 0.3:
            users.add(save(draw.choice(results), levels(8, draw.randrange(99, 999))))
