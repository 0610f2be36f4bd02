"""A projection lies in its set, however far away it starts."""

import pytest
import torch

from tests.catalogue import FUNCTIONS, SHAPE, randn
from torchdr import functions as fn
from torchdr.functions.norms import Norm

NAMES = [name for name, make in FUNCTIONS.items() if isinstance(make(), fn.Indicator | Norm)]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_projecting_again_changes_nothing(name, dtype):
    h = FUNCTIONS[name]()
    project = h.project if isinstance(h, fn.Indicator) else lambda x: h.prox_conjugate(x, 1.0)
    noise = randn(*SHAPE)
    outward = 100 * noise - project(100 * noise)
    for size in (3e3, 1e6, 1e8):
        for direction in (noise, torch.ones(SHAPE), outward / outward.abs().max(), noise > 2):
            inside = project((size * direction + noise).to(dtype)).double()
            miss = (project(inside) - inside).norm()
            assert miss <= 100 * torch.finfo(dtype).eps * inside.norm().clamp_min(1)


@pytest.mark.parametrize("h", [fn.Simplex(), fn.L1Ball()])
@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ([1e8, 0], [1, 0]),
        ([3000] * 3, [1 / 3] * 3),
        ([1e8] * 1000, [1e-3] * 1000),
        ([4e6 + 0.5, 4e6, 7], [0.75, 0.25, 0]),
    ],
)
def test_known_answers_in_single_precision(h, x, expected):
    x, expected = (torch.tensor([each], dtype=torch.float32) for each in (x, expected))
    torch.testing.assert_close(h.project(x), expected, rtol=1e-6, atol=0)
