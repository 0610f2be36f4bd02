"""Running the command in this process, in another, or under torchrun."""

import os
import subprocess
import sys
import time
from signal import SIG_DFL, SIGINT
from signal import signal as handle

import torch
from typer.testing import CliRunner

from torchdr.cli.app import app

COMMAND = [sys.executable, "-m", "torchdr"]


def torchdr(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, *loopback, "-m", "torchdr", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def signalled(signal, ready, *arguments):
    """Send `signal` to the command once `ready()`, and return its status and standard error."""
    # Other threads would round sums differently, which Adam magnifies where a ReLU is barely alive.
    same_threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        env=same_threads,
        # A shell's background jobs ignore Ctrl-C, and would hand that on.
        preexec_fn=lambda: handle(SIGINT, SIG_DFL),
    ) as process:
        while not ready() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal)
        complaints = process.communicate()[1]
    return process.returncode, complaints
