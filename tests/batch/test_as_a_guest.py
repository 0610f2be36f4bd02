"""A job inside another program: its device, its process group, and faults of the device."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import weakref

import filelock
import pytest
import torch
import torch.distributed as dist

from tests.pictures import KERNEL, save_blurred
from torchdr.batch import deblur_files
from torchdr.batch.processors import restoring
from torchdr.core import distributed
from torchdr.files.outputs.destination import Destination


@pytest.fixture
def source(tmp_path):
    for index in range(4):
        save_blurred(tmp_path / f"in/{index}.png", top=10 * index)
    return tmp_path / "in"


def test_a_batch_that_ran_out_of_memory_is_freed_before_the_retry(source, tmp_path, monkeypatch):
    restore, held = restoring.deblurred, []

    def limited(images, *arguments, **options):
        if len(images) > 1:
            workspace = torch.empty(1)
            held.append(weakref.ref(workspace))
            raise torch.OutOfMemoryError
        assert held[0]() is None
        return restore(images, *arguments, **options)

    monkeypatch.setattr(restoring, "deblurred", limited)
    assert deblur_files(source, tmp_path / "out", KERNEL).done == 4


def test_a_broken_device_stops_the_job(source, tmp_path, monkeypatch):
    def broken(*arguments, **options):
        raise torch.AcceleratorError("an illegal memory access")

    with monkeypatch.context() as patch:
        patch.setattr(restoring, "deblurred", broken)
        with pytest.raises(torch.AcceleratorError):
            deblur_files(source, tmp_path / "out", KERNEL)
    assert deblur_files(source, tmp_path / "out", KERNEL).done == 4


def test_the_report_names_the_device(source, tmp_path):
    report = deblur_files(source, tmp_path / "out", KERNEL, device="cpu").report
    assert {json.loads(line)["device"] for line in report.read_text().splitlines()} == {"cpu"}


@pytest.mark.parametrize(("name", "used"), [("auto", 1), ("cuda", 1), ("cuda:2", 2)])
def test_the_current_gpu_is_the_default_and_stays_current(name, used, monkeypatch):
    current = [1]

    @contextlib.contextmanager
    def on_device(device):
        current.append(device.index)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current[-1])
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: current.append(device.index))
    monkeypatch.setattr(torch.cuda, "device", on_device)
    with distributed.team(name) as crew:
        assert crew.device.index == current[-1] == used
    assert current == [1]


def test_a_world_size_alone_makes_no_team(source, tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert deblur_files(source, tmp_path / "out", KERNEL).done == 4
    assert not dist.is_initialized()


def in_two_processes(code, folder):
    """The lines that the first prints. No launcher watches over them."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    shared = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    start = "import os, torch.distributed as dist; rank = int(os.environ['RANK'])\n"
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", start + code],
            env=shared | {"RANK": rank},
            cwd=folder,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        first = processes[0].communicate(timeout=120)[0]
    finally:
        for each in processes:
            each.kill()
            each.communicate()
    return [line for line in first.splitlines() if not line.startswith("[Gloo]")]


def test_the_group_of_the_caller_is_left_alone(source, tmp_path):
    code = """
from torchdr.batch import deblur_files
dist.init_process_group("gloo")
own = deblur_files("in", "own", "gaussian:1").done if rank == 0 else 0
same = deblur_files("in", "same", "gaussian:1")
dist.all_gather_object(both := [None, None], (same.done, same.skipped))
print(own, sorted(both))
"""
    assert in_two_processes(code, tmp_path) == ["4 [(0, 4), (4, 0)]"]


def test_a_slow_process_is_waited_for_and_a_silent_one_is_not(tmp_path):
    code = """
import datetime, time
from torchdr.core import distributed
distributed._PATIENCE = datetime.timedelta(seconds=4)
open(f"ready{rank}", "w").close()
while not os.path.exists(f"ready{1 - rank}"):
    time.sleep(0.01)
with distributed.team("cpu") as crew:
    print(crew.results(lambda: time.sleep(5 * rank) or rank))
    if rank == 1:
        time.sleep(600)
    try:
        crew.results(lambda: rank)
    except ConnectionError as error:
        print(error)
"""
    slow, silent = in_two_processes(code, tmp_path)
    assert slow == "[0, 1]"
    assert "another process of the job has stopped" in silent
    assert distributed._PATIENCE.total_seconds() <= 600


def test_jobs_take_turns_at_a_folder(tmp_path):
    with Destination(tmp_path, is_folder=True).turn(), pytest.raises(filelock.Timeout):
        filelock.FileLock(tmp_path / ".torchdr.lock").acquire(timeout=0)
    assert not list(tmp_path.iterdir())


def test_a_script_may_run_one_job_after_another(source, tmp_path):
    code = """
import time
from torchdr.batch import deblur_files
for job in range(4):
    time.sleep(0.2 * (job % 2 == rank))
    print(deblur_files("in", f"out{job}", "gaussian:1", iterations=1).done)
"""
    assert in_two_processes(code, tmp_path) == ["4"] * 4
