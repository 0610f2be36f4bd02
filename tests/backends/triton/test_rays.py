import pytest
import torch

from tests.operators.test_radon import assert_same_as_tensor_ops, random_scan
from torchdr import operators as op

pytestmark = pytest.mark.filterwarnings("error:a Triton kernel")


@pytest.mark.parametrize("seed", range(8))
def test_the_kernels_equal_tensor_ops(seed, device, monkeypatch):
    from torchdr.backends.triton import rays

    calls, run = [], rays.along_rays
    monkeypatch.setattr(rays, "along_rays", lambda *given: calls.append(1) or run(*given))
    monkeypatch.setattr("torchdr.backends.rays._agrees", lambda like: True)
    scan, plain, x = random_scan(seed, fused="triton")
    assert_same_as_tensor_ops(scan, plain, x.to(device, [torch.float32, torch.float64][seed // 4]))
    assert len(calls) == 2


def test_a_wrong_kernel_is_found_at_its_first_use(device, monkeypatch):
    from torchdr.backends.triton import rays

    run, x = rays.along_rays, torch.ones(1, 1, 3, 3, device=device)
    monkeypatch.setattr(rays, "along_rays", lambda *given: 2 * run(*given))
    with pytest.warns(UserWarning, match="wrong"):
        assert op.Radon([0.0], 1, fused="triton")(x) == 3
