"""The engine as a guest in a process: its builds, threads, forks and signals."""

import os
import subprocess
import sys

import pytest
import torch

from torchdr import DR1, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, or forks")

SET_UP = """
import os, signal, threading, torch
from tests.backends.native.test_process import solve
torch.set_num_threads(2)
torch.manual_seed(0)
b = torch.rand(1, 1, 96, 96)
"""


def solve(b, **options):
    terms = [
        Term(fn.L1(), op.Blur(kernels.gaussian(5, 1.0)), offset=b),
        Term(fn.L1(0.01), op.Haar(2)),
        Term(fn.L21(0.1), op.Gradient()),
    ]
    return DR1(**{"sigma": 0.3, "tol": 0, "max_iter": 20} | options)(
        Problem(fn.Box(0, 1), terms), b
    )


def printed_by(code, **environment):
    command = [sys.executable, "-c", SET_UP + code]
    return subprocess.check_output(
        command, text=True, env=os.environ | environment, timeout=200
    ).split()


def test_the_build_for_older_processors():
    code = """
from torchdr.backends.native.binding import LIBRARY
print(LIBRARY.name, solve(b).form, torch.allclose(solve(b).x, solve(b, fused=False).x, atol=1e-5))
"""
    assert printed_by(code, ATEN_CPU_CAPABILITY="default") == [
        "engine_baseline.so.1",
        "native",
        "True",
    ]


@pytest.mark.parametrize("fault", ["LIBRARY = 'missing'", "_VERSION += 1"])
def test_a_missing_or_stale_library_leaves_the_tensor_form(fault):
    code = f"import torchdr; torchdr.backends.native.binding.{fault}; print(solve(b).form)"
    assert printed_by(code) == ["tensor"]


@linux_only
def test_it_starts_no_thread_beside_torchs_and_survives_a_fork():
    code = """
torch.ones(2**20).sum()
threads = len(os.listdir("/proc/self/task"))
expected = solve(b).x
print(len(os.listdir("/proc/self/task")) == threads, flush=True)
if os.fork() == 0:
    os._exit(0 if torch.equal(solve(b).x, expected) else 1)
print(os.wait()[1])
"""
    assert printed_by(code) == ["True", "0"]


@linux_only
def test_forked_data_loader_workers():
    images = torch.rand(4, 1, 1, 200, 200)
    expected = [solve(each).x for each in images]
    loader = torch.utils.data.DataLoader(
        images, None, num_workers=2, collate_fn=solve, multiprocessing_context="fork", timeout=200
    )
    solutions = list(loader)
    assert {each.form for each in solutions} == {"native"}
    torch.testing.assert_close([each.x for each in solutions], expected)


def test_ctrl_c_ends_a_long_solve():
    code = """
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
try:
    solve(b, max_iter=10**9)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert printed_by(code) == ["interrupted"]


def test_denormal_numbers_work_again_afterwards():
    solve(torch.rand(1, 1, 200, 200))
    assert (torch.full((2**18,), 1e-38) / 100).view(torch.int32).all()
