"""At usual sizes, a GPU's time is its count of launches."""

import pytest
import torch

from tests.launches import Launches
from tests.pictures import KERNEL, blurred_cat
from torchdr import deblur, kernels
from torchdr import operators as op
from torchdr.cli.check import solver_case

MOST = {"denoising": (4, 2), "deblurring": (13, 7), "the paper's problem": (16, 10)}


@pytest.mark.filterwarnings("ignore::torchdr.ConvergenceWarning")
@pytest.mark.usefixtures("_untried")
@pytest.mark.parametrize("method", [0, 1], ids=["DR1", "DR2"])
@pytest.mark.parametrize("problem", MOST)
def test_an_iteration_is_planned_once(problem, method, device):
    b = torch.rand(1, 1, 16, 16, device=device)
    short, long = (solver_case(f"{problem}, DR{method + 1}", count) for count in (2, 3))
    _, few, many = (
        Launches().with_triton(idle=True).of(lambda s=s: s(b, "triton"))
        for s in (short, short, long)
    )
    assert (
        0
        < many.total - few.total
        == many.names["triton"] - few.names["triton"]
        <= MOST[problem][method]
    )
    assert (many.reads, many.planned) == (few.reads, few.planned)


def test_a_whole_deblur(device):
    image = blurred_cat(side=40)[0][:1].to(device)
    deblur(image, KERNEL, fused="triton", iterations=1)
    count = Launches().with_triton().of(lambda: deblur(image, KERNEL, fused="triton"))
    assert count.total <= 400
    assert count.reads <= 12


def test_a_prepared_blur_builds_its_tables_once(device):
    from torchdr.backends.triton.lines import Chain

    x = torch.empty(1, 1, 2048, 2048, device=device)
    blur = Chain(op.Blur(kernels.gaussian(33, 5.0), "replicate").prepare(x), x)
    first, second = (
        Launches().with_triton(idle=True).of(lambda: blur.adjoint(x, x.shape)) for _ in range(2)
    )
    assert (first.names["searchsorted"], second.names["searchsorted"]) == (2, 0)
