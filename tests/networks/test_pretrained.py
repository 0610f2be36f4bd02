"""The packaged weights, on pictures and operators that they were not trained on."""

import pytest
import torch
from skimage import data, transform

from tests.pictures import sharp_cat
from torchdr import DR2, Problem, ReconstructionNet, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

SIDE = 64
LINE = torch.linspace(-1, 1, SIDE)


def projections(views):
    """Sums along the columns of the turned image."""
    angles = torch.arange(views) * torch.pi / views
    turns = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    matrices = 1.5 * torch.stack([turns, turns[:, [1, 0, 2]] * torch.tensor([-1, 1, 1])], 1)
    grids = torch.nn.functional.affine_grid(matrices, (views, 1, 96, 96), False)

    def project(x):
        turned = torch.nn.functional.grid_sample(x, grids.flatten(0, 1)[None], align_corners=False)
        return turned.unflatten(2, (views, 96)).sum(3) / SIDE

    return op.FromCallable(project)


def k_space():
    return op.Diagonal((LINE.abs() < 0.1) | (torch.rand(SIDE) < 0.25)) @ op.Fourier(centred=True)


TASKS = {
    "denoising": (op.Identity, 0.1),
    "inpainting": (lambda: op.Diagonal(torch.rand(SIDE, SIDE) < 0.4), 0.01),
    "blur": (lambda: op.Blur(kernels.shake(11)), 0.03),
    "zoom": (lambda: op.Subsample(2) @ op.Blur(kernels.gaussian(7, 0.9)), 0.01),
    "mri": (k_space, 0.01),
    "ct": (lambda: projections(20), 0.002),
}


@pytest.fixture(scope="module")
def net():
    return ReconstructionNet.pretrained()


def portrait():
    small = transform.resize(data.astronaut()[20:220, 130:330].mean(2) / 255, (SIDE, SIDE))
    return torch.tensor(small).float()[None, None]


def measured(operator, x, noise):
    y = operator(x)
    return y + noise * torch.randn_like(y) * (y != 0)


def gain(result, rival, x):
    """In dB."""
    return 20 * ((rival - x).norm() / (result - x).norm()).log10()


@pytest.mark.parametrize("name", TASKS)
@torch.no_grad()
def test_it_beats_total_variation_at_its_best_weight(net, name):
    make, noise = TASKS[name]
    operator, x = make(), portrait() * ((1j * LINE).exp() if name == "mri" else 1)
    y = measured(operator, x, noise)
    result, gains = net(y, operator, x.shape), []
    for power in range(7):
        smooth = Term(fn.L21(2**power * noise**2), op.Gradient())
        problem = Problem(None, [Term(fn.SquaredL2(), operator, offset=y), smooth])
        gains.append(gain(result, DR2(tol=0, max_iter=300)(problem, result).x, x))
    assert min(gains) > 0.5
    # No weight beyond either end would do better.
    assert gains[0] > gains[1] - 0.01
    assert gains[-1] > gains[-2]


@torch.no_grad()
def test_colours_gain_from_each_other(net):
    x = sharp_cat(SIDE)[None]
    y = measured(op.Identity(), x, 0.1)
    together = ReconstructionNet.pretrained(channels=3)(y, op.Identity(), x.shape)
    apart = net(y.transpose(0, 1), op.Identity(), (3, 1, SIDE, SIDE)).transpose(0, 1)
    assert gain(together, apart, x) > 1


@torch.no_grad()
def test_exact_data_is_kept_and_a_blank_stays_blank(net):
    x = portrait()
    assert (net(x, op.Identity(), x.shape, 0.0) - x).abs().max() < 0.01
    for level in (0.0, 0.5):
        blank = torch.full_like(x, level)
        torch.testing.assert_close(net(blank, op.Identity(), x.shape), blank, atol=1e-3, rtol=0)


def test_fine_tuning_helps_and_leaves_the_packaged_weights_alone(net):
    state = torch.get_rng_state()
    own = ReconstructionNet.pretrained()
    assert torch.equal(torch.get_rng_state(), state)
    x, rows = portrait()[..., :32, :32], op.Diagonal(torch.arange(32)[:, None] % 3 == 0)
    optimiser = torch.optim.Adam(own.parameters(), 1e-4)
    for _ in range(4):
        optimiser.zero_grad()
        (own(rows(x), rows, x.shape, 0.01) - x).square().mean().backward()
        optimiser.step()
    tuned, fresh, first = (
        each(rows(x), rows, x.shape, 0.01) for each in (own, ReconstructionNet.pretrained(), net)
    )
    assert gain(tuned, first, x) > 0.1
    assert torch.equal(fresh, first)
