"""At usual sizes, a GPU's time is its count of launches."""

import pytest
import torch

from tests.commands import torchdr
from tests.launches import Launches
from tests.pictures import KERNEL, blurred_cat
from torchdr import deblur
from torchdr.cli.check import _cases

MOST = {"denoising": (6, 4), "deblurring": (34, 18), "the paper's problem": (70, 40)}


@pytest.mark.parametrize("method", [0, 1], ids=["DR1", "DR2"])
@pytest.mark.parametrize("problem", MOST)
def test_an_iteration(problem, method):
    b = torch.rand(1, 1, 16, 16)
    short, long = (dict(_cases(KERNEL, count))[f"{problem}, DR{method + 1}"] for count in (2, 3))
    short(b, "triton")
    few, many = (Launches().with_triton().of(lambda s=s: s(b, "triton")) for s in (short, long))
    assert 0 < many.total - few.total <= MOST[problem][method]
    assert many.names["triton"] > few.names["triton"]
    assert many.reads == few.reads


def test_a_whole_deblur():
    image = blurred_cat(side=40)[0][:1]
    deblur(image, KERNEL, fused="triton", iterations=1)
    count = Launches().with_triton().of(lambda: deblur(image, KERNEL, fused="triton"))
    assert count.total <= 400
    assert count.reads <= 12


def test_the_command_that_checks_a_device():
    result = torchdr("check", "--device", "cpu", "--size", 16, "--iterations", 1)
    assert result.exit_code == 0
    assert all(form in result.output for form in ("tensor", "native", "triton"))
