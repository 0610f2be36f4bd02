"""No operator, prox or measurement depends on the user's TF32 or autocast settings."""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.catalogue import FUNCTIONS, OPERATORS, SHAPE
from tests.pictures import KERNEL, blurred_cat
from torchdr import DR1, ReconstructionNet, Unrolled, deblur, find_blur, kernels
from torchdr import operators as op

PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


class Rounding(TorchDispatchMode):
    """Keeps 10 bits of each factor of a product in single precision, as cuBLAS may."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in PRODUCTS and all(
            a.layout == torch.strided for a in arguments
        ):
            arguments = [rounded(each) for each in arguments]
        return function(*arguments, **(options or {}))


def rounded(x):
    if x.dtype not in (torch.float32, torch.complex64):
        return x
    if x.is_complex():
        return torch.complex(rounded(x.real), rounded(x.resolve_conj().imag))
    return (x.resolve_neg().view(torch.int32) & -0x2000).view(x.dtype)


@contextlib.contextmanager
def tf32():
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        with Rounding():
            yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before


def assert_unmoved(call, atol=2e-5):
    expected = call()
    for setting in (tf32(), torch.autocast("cpu", torch.bfloat16)):
        with setting:
            torch.testing.assert_close(call(), expected, atol=atol, rtol=2e-5)


def test_the_simulation_rounds():
    x = torch.rand(8, 8)
    with pytest.raises(AssertionError, match="not close"):
        assert_unmoved(lambda: x @ x)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_and_their_gradients(name):
    operator, x = OPERATORS[name]().float(), torch.rand(SHAPE, requires_grad=True)

    def call():
        y = operator.prepare(x)(x)
        with torch.autocast("cpu", enabled=False):  # Torch wants no backward pass under autocast.
            gradient = torch.autograd.grad(y.abs().square().sum(), x)
        return y, operator.adjoint_for(y, x), gradient

    assert_unmoved(call, 1e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_proxes(name):
    function, x = FUNCTIONS[name]().float(), torch.randn(SHAPE)
    assert_unmoved(lambda: function.resolvent(x, 0.7))


@pytest.mark.parametrize("model", ["tv", "poisson"])
def test_deblur_on_a_high_level(model):
    image = blurred_cat(side=48)[0] + 300
    assert_unmoved(lambda: deblur(image, KERNEL, model, iterations=5), 1e-3)


def test_the_search_for_a_blur():
    image = op.Blur(kernels.disk(3))(blurred_cat(side=96)[1][None])[0]
    assert_unmoved(lambda: find_blur(image).kernel, 1e-3)


def test_networks_have_no_float64_and_keep_their_steps_when_cast():
    net = ReconstructionNet()
    assert torch.float64 not in {each.dtype for each in (*net.buffers(), *net.parameters())}
    assert Unrolled(DR1, 1, 1, tau=0.1).half().state_dict()["start_tau"].item() == 0.1


def test_the_norm_of_a_bank_of_filters_follows_them_and_has_their_gradient():
    bank = op.Convolution(filters := torch.randn(5, 3, 3, 3, dtype=torch.float64), "circular")

    def by_svd(each):
        return torch.linalg.matrix_norm(torch.fft.rfft2(each, (8, 9)).permute(2, 3, 0, 1), 2).amax()

    for _ in range(2):
        filters[0] *= 3
        torch.testing.assert_close(bank.norm_bound((1, 3, 8, 9)), by_svd(filters))
    bounds = by_svd(filters.requires_grad_()), bank.norm_bound((1, 3, 8, 9))
    torch.testing.assert_close(*(torch.autograd.grad(each, filters) for each in bounds))
