import re

import torch

from tests.commands import torchdr
from torchdr.cli import check, plain_loop

QUICK = ("check", "--device", "cpu", "--size", 16, "--iterations", 2, "--no-compile")


def test_it_reports_every_case_in_markdown_and_goes_on_after_a_failure(monkeypatch):
    def denoising(b, plain=check._denoising):
        calls.append(b)
        if len(calls) == 1:
            raise RuntimeError("no | luck\nat all")
        return plain(b + (len(calls) == 2))

    calls = []
    monkeypatch.setattr(check, "_denoising", denoising)
    monkeypatch.setattr("torchdr.cli.timings._COPIED", 2**10)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    result = torchdr(*QUICK)
    comparisons, uses, times = (each.splitlines() for each in result.stdout.split("\n\n")[1:4])
    for table, columns in ((comparisons, 4), (uses, 4), (times, 5)):
        assert {len(re.findall(r"(?<!\\)\|", line)) for line in table} == {columns + 1}
    assert comparisons[2].endswith(r"FAILED: RuntimeError: no \| luck |")
    assert comparisons[3].endswith("FAILED: more than 0.001 |")
    assert all(line.endswith("| ok |") for line in (*comparisons[4:], *uses[2:]))
    for name in ("50 training steps", "two threads", "CT, TF32 on"):
        assert name in "".join(uses)
    for name in ("native", "deblur, learned", "deblur, poisson", "a training step"):
        assert name in "".join(comparisons)
    assert "GB/s" in times[-1]
    assert (result.exit_code, result.stderr) == (1, "FAILED: 2 of the cases above\n")


def test_the_plain_loop_takes_the_same_steps():
    b = check.photograph(32)[:, :1]
    expected = check.solver_case("the paper's problem, DR2", 20)(b, False)[0]
    torch.testing.assert_close(plain_loop.solve(b, 20, compiled=False), expected)
