import math
import warnings

import numpy as np
import pytest
import torch
from skimage import data, transform

from tests.catalogue import rand, randn
from tests.conftest import NEEDS_ENGINE
from torchdr import DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.backends.native import rays as native

SIDES, CENTRE, WIDTH = (40, 52), (5.0, -3.0), 3.5


def blob():
    right, up = (torch.arange(n).double() - (n - 1) / 2 for n in SIDES[::-1])
    squares = (right - CENTRE[0]) ** 2 + (-up[:, None] - CENTRE[1]) ** 2
    return (-squares / (2 * WIDTH**2)).exp()[None, None]


def turn(views, span):
    return torch.arange(views).double() * span / views


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


def random_scan(seed, **options):
    """With sides and numbers of rays on both sides of what the backends cut them into."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    shape = (2, int(rng.integers(1, 3)), *map(int, rng.choice([1, 2, 9, 32, 45], 2)))
    angles = 7 * rand(*[2] * (seed % 2), 5) if seed % 3 else turn(8, 2 * math.pi)
    source = None if seed % 4 < 2 else math.hypot(*shape[2:]) * rng.uniform(0.51, 2)
    arguments = angles, int(rng.integers(1, 70)), rng.uniform(0.4, 2), 3 * randn(2), source
    return op.Radon(*arguments, **options), op.Radon(*arguments, fused=False), randn(*shape)


def assert_same_as_tensor_ops(scan, plain, x):
    close = {"atol": 1e-3, "rtol": 1e-4} if x.dtype == torch.float32 else {}
    y = torch.randn_like(expected := plain(x))
    torch.testing.assert_close(scan(x), expected, **close)
    torch.testing.assert_close(scan.adjoint(y, x.shape), plain.adjoint(y, x.shape), **close)


@pytest.mark.parametrize("source", [None, 70.0])
def test_it_gives_the_integrals_of_a_gaussian(source):
    """Linear interpolation is off by a twelfth of the second derivative, in the mean."""
    angles, t = 7 * rand(30, 1), (torch.arange(61) - 30) * 1.3 + 2.5
    through = t * (1j * angles).exp()
    along = 1j * (1j * angles).exp() * (source or 1) + (through if source else 0)
    miss = ((complex(*CENTRE) - through) / along.sgn()).imag
    expected = math.sqrt(2 * math.pi) * WIDTH * (-(miss**2) / (2 * WIDTH**2)).exp()
    assert error(op.Radon(angles[:, 0], 61, 1.3, 2.5, source)(blob())[0, 0], expected) < 1 / (
        12 * WIDTH**2
    )


def test_it_agrees_with_scikit_image():
    x = transform.resize(data.shepp_logan_phantom(), (65, 65), anti_aliasing=True)
    ours = op.Radon(turn(12, math.pi), 65)(torch.tensor(x)[None, None])[0, 0]
    assert error(ours, torch.tensor(transform.radon(x, 15.0 * np.arange(12))).T) < 0.01


@pytest.mark.parametrize(
    ("angles", "options"),
    [
        (turn(90, math.pi), {}),
        (turn(181, 2 * math.pi).flip(0), {"spacing": 0.7, "offset": 3.3}),
        (torch.linspace(0, math.pi, 91), {"spacing": 1.5}),
        (torch.arange(144) * 1.9416 % (2 * math.pi), {}),
        (torch.cat([turn(90, 1), 1 + turn(60, math.pi - 1)]), {}),
        (turn(180, 2 * math.pi), {"source": 60.0, "offset": -2.0}),
        (4 + turn(150, math.pi + 1.3), {"source": 60.0}),
    ],
    ids=["half", "whole", "both ends", "golden", "uneven", "fan", "short fan"],
)
def test_fbp_inverts_a_dense_scan(angles, options):
    scan, x = op.Radon(angles, 75, **options), blob()
    assert error(scan.fbp(scan(x), x.shape), x) < 0.03


def test_fbp_keeps_the_corners_dark_that_not_every_view_sees():
    scan, x = op.Radon(turn(90, math.pi), 40), blob()
    assert (scan.fbp(scan(x), x.shape) - x).abs()[..., :3, :3].max() < 0.01


@NEEDS_ENGINE
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_engine_equals_tensor_ops(dtype, monkeypatch):
    calls, run = [], native.along_rays
    monkeypatch.setattr(native, "along_rays", lambda *given: calls.append(1) or run(*given))
    monkeypatch.setattr(native, "_STEPS_IN_A_CALL", 10_000)
    for seed in range(24):
        scan, plain, x = random_scan(seed)
        assert_same_as_tensor_ops(scan, plain, x.to(dtype))
    assert len(calls) == 48


def test_no_result_depends_on_the_threads():
    scan, x, threads = op.Radon(turn(40, 3), 90), torch.rand(1, 1, 70, 70), torch.get_num_threads()
    try:
        results = [torch.set_num_threads(n) or scan.gram(x) for n in (1, 3)]
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*results)


def test_angles_that_training_has_made_nan_give_nan_and_no_crash():
    scan = op.Radon(turn(3, 3), 9)
    scan.angles[1] = math.nan
    assert scan.gram(randn(1, 1, 6, 6)).isnan().any()


def test_a_volume_is_taken_slice_by_slice_and_each_sample_by_its_own_angles():
    angles, x = 3 * rand(2, 4), randn(2, 2, 3, 6, 7)
    scan, alone = op.Radon(angles, 9), op.Radon(angles[1], 9)
    y, one = scan(x), x[1:, :, 2]
    torch.testing.assert_close(y[1:, :, 2], alone(one))
    torch.testing.assert_close(scan.fbp(y, x.shape)[1:, :, 2], alone.fbp(alone(one), one.shape))


@pytest.mark.parametrize("source", [None, 9.0])
def test_gradients_agree_with_finite_differences(source):
    def both(x, angles, offset):
        scan = op.Radon(angles, 7, offset=offset, source=source)
        return scan.adjoint(y := scan(x), x.shape), scan.fbp(y, x.shape)

    x, angles, offset = randn(1, 1, 4, 5).requires_grad_(), 3 * rand(3), rand(1)
    assert torch.autograd.gradgradcheck(lambda x: both(x, angles, offset), x, fast_mode=True)
    learned = x, angles.requires_grad_(), offset.requires_grad_()
    assert torch.autograd.gradcheck(both, learned, fast_mode=True)


def test_vmap_and_compile_get_tensor_ops(whole_graph):
    scan, x = op.Radon(turn(3, 3), 7), randn(3, 1, 1, 4, 5)
    expected = scan.gram(x[:, 0])
    torch.testing.assert_close(torch.vmap(scan.gram)(x)[:, 0], expected)
    torch.testing.assert_close(whole_graph(scan.gram, backend="eager")(x[:, 0]), expected)


def test_the_norm_bound_is_tight():
    scan = op.Radon(turn(9, math.pi), 15)
    norm = torch.linalg.matrix_norm(scan(torch.eye(144).double().view(-1, 1, 12, 12)).flatten(1), 2)
    assert norm <= scan.norm_bound((1, 1, 12, 12)) <= 1.02 * norm


@pytest.mark.parametrize(
    ("make", "given"), [(lambda a: op.Radon(a, 11), (3, 6)), (op.NUFFT, (3, 40, 2))]
)
def test_samples_that_leave_a_batch_take_their_geometry_with_them(make, given):
    geometry, x, weights = 3 * rand(*given), rand(3, 1, 7, 7), torch.tensor([9, 0.05, 9])

    def solve(part):
        fit = Term(fn.SquaredL2(), scan := make(geometry[part]), offset=scan(x[part]))
        return DR2(tol=1e-4)(Problem(fn.L1(weights[part]), [fit]), 0 * x[part])

    together = solve(slice(3))
    assert together.iterations.max() > 2 * together.iterations.min()
    for k in range(3):
        torch.testing.assert_close(together.x[k], solve(slice(k, k + 1)).x[0], atol=1e-5, rtol=0)


def test_bad_input_is_named():
    scan, shape = op.Radon(turn(4, 3), 9), (1, 1, 6, 6)
    for back in (scan.adjoint, scan.fbp):
        with pytest.raises(ValueError, match="swapped"):
            back(torch.ones(1, 1, 9, 4), shape)
    for cause, call in {
        "inside the image": lambda: op.Radon([0.0], 9, source=4.0)(torch.ones(shape)),
        "angles is for 3 samples": lambda: op.Radon(rand(3, 2), 9)(torch.ones(shape)),
        "needs images": lambda: scan(torch.ones(6, 6)),
        "angles contains NaN": lambda: op.Radon([math.nan], 9),
        "spacing must be positive": lambda: op.Radon([0.0], 9, 0),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()


def test_degrees_get_a_warning_and_radians_none():
    with pytest.warns(UserWarning, match="degrees"):
        op.Radon(np.arange(180), 9)
    with warnings.catch_warnings(action="error"):
        op.Radon(turn(90, 4 * math.pi), 9)
