"""A grid of kernels, against a dense matrix that is built point by point."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy import interpolate, ndimage, signal

from tests.boundaries import SCIPY_MODES
from torchdr import DR1, DR2, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.operators import varying_blur


def random_grid(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def dense(grid, sides, boundary):
    """Each column is the spread of one pixel."""
    grid = grid.numpy()
    for dim in (0, 1):
        grid = grid.repeat(2, dim) if grid.shape[dim] == 1 else grid
    nodes = [
        np.linspace(0, side - 1, count) for side, count in zip(sides, grid.shape, strict=False)
    ]
    kernel_at, columns = interpolate.RegularGridInterpolator(nodes, grid), []
    for place in itertools.product(*map(range, sides)):
        point, kernel = np.zeros(sides), kernel_at([place])[0]
        point[place] = 1
        if boundary == "valid":
            columns.append(signal.convolve(point, kernel, "valid"))
        else:
            columns.append(ndimage.convolve(point, kernel, mode=SCIPY_MODES[boundary]))
    return torch.tensor(np.stack(columns)).flatten(1).T


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((3, 4, 5, 3), (13, 18)),
        ((1, 3, 4, 6), (9, 11)),
        ((9, 1, 1, 7), (7, 8)),
        ((2, 2, 3, 3), (40, 5)),
    ],
)
def test_it_is_the_dense_matrix(shape, sides, boundary, device, monkeypatch):
    monkeypatch.setattr(varying_blur, "_LONGEST_PIECE", 8)
    grid = random_grid(*shape)
    matrix, blur = dense(grid, sides, boundary), op.Blur(kernels.Grid(grid), boundary)
    x = random_grid(2, 3, *sides)
    y = blur(x.to(device))
    torch.testing.assert_close(y.cpu().flatten(2), x.flatten(2) @ matrix.T)
    back = blur.adjoint(y, x.shape).cpu()
    torch.testing.assert_close(back.flatten(2), y.cpu().flatten(2) @ matrix)
    assert blur.norm_bound(x.shape) >= torch.linalg.matrix_norm(matrix, 2) * (1 - 1e-12)


def test_light_is_kept_and_the_bound_is_near():
    grid = random_grid(3, 3, 5, 5).abs()
    blur = op.Blur(kernels.Grid(grid / grid.sum((2, 3), keepdim=True)), "circular")
    x = random_grid(1, 1, 60, 70).abs()
    assert blur(x).sum().item() == pytest.approx(x.sum().item())
    assert 1 <= blur.norm_bound(x.shape) < 1.2


def test_gradients_reach_the_image_and_the_kernels():
    x, grid = random_grid(1, 2, 6, 7).requires_grad_(), random_grid(2, 2, 3, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda x, k: op.Blur(kernels.Grid(k))(x), (x, grid))
    assert torch.autograd.gradcheck(
        lambda y, k: op.Blur(kernels.Grid(k)).adjoint(y, y.shape), (x, grid)
    )
    blur = op.Blur(kernels.Grid(torch.nn.Parameter(grid.detach())))
    assert len(list(blur.parameters())) == 1
    assert torch.equal(pickle.loads(pickle.dumps(blur))(x), blur(x))


@pytest.mark.parametrize("solver", [DR1(tol=1e-9), DR2(0.5, 1.0, tol=1e-9, splitting="graph")])
def test_a_problem_has_the_dense_solution(solver):
    grid, b = random_grid(2, 3, 3, 3).abs() / 7, random_grid(1, 1, 10, 12)
    matrix = dense(grid, (10, 12), "circular")
    fit = Term(fn.SquaredL2(), op.Blur(kernels.Grid(grid), "circular"), offset=b)
    expected = torch.linalg.solve(matrix.T @ matrix + 0.1 * torch.eye(120), matrix.T @ b.flatten())
    found = solver(Problem(fn.SquaredL2(0.1), [fit]), b).x
    torch.testing.assert_close(found.flatten(), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("value", "fault"), [(0.0, "is all zero"), (torch.nan, "contains NaN")])
def test_a_bad_kernel_is_named_by_its_node(value, fault):
    grid = torch.ones(2, 3, 3, 3)
    grid[1, 2] = value
    with pytest.raises(ValueError, match=rf"node \(1, 2\) {fault}"):
        kernels.Grid(grid)


def test_other_mistakes():
    with pytest.raises(ValueError, match=r"\(rows, columns, h, w\).*not \(3, 3, 3\)"):
        kernels.Grid(torch.ones(3, 3, 3))
    with pytest.raises(ValueError, match="no method or dims"):
        op.Blur(kernels.Grid(torch.ones(2, 2, 3, 3)), dims=3)


def test_the_typical_power_of_equal_kernels_is_theirs_and_has_a_gradient_at_its_zeros():
    kernel = torch.tensor([[0, 0, 0], [0.25, 0.5, 0.25], [0, 0, 0]], requires_grad=True)
    grid = kernels.Grid(kernel.expand(2, 2, 3, 3))
    power = op.Blur(grid, "circular").typical_power(torch.zeros(1, 1, 16, 16))
    expected = np.abs(np.fft.rfft2(kernel.detach().numpy(), (16, 16))) ** 2
    np.testing.assert_allclose(power.detach().squeeze(), expected, atol=1e-5)
    assert torch.autograd.grad(power.sum(), kernel)[0].isfinite().all()


def test_a_tile_far_from_the_sampled_nodes_has_a_typical_power():
    grid = kernels.gaussian(3, 1.0).expand(12, 12, 3, 3)
    # The tile lies between the second node and the third.
    blur = varying_blur.VaryingBlur(grid, "circular", ((-120, 980), (-120, 980)))
    assert blur.typical_power(torch.zeros(1, 1, 16, 16)).max().item() == pytest.approx(1, abs=1e-4)
