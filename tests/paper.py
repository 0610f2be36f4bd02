"""The paper's problems, and the values that it and ODL give for them."""

import math

import numpy as np
import torch
from scipy import ndimage
from skimage import data

from torchdr import DR1, DR2, FBF, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

MINIMUM = 44.591492
DEBLURRING_ROWS = {
    DR1: {50: 57.30586, 100: 52.63120, 200: 50.69258},
    DR2: {50: 87.74217, 100: 56.90684, 200: 51.10862},
    FBF: {50: 201.08006, 100: 135.58293, 200: 80.67811},
}
ISNR_AT_200 = {DR1: 7.86, DR2: 7.79, FBF: 6.61}


def deblurring(dtype=torch.float64, device="cpu"):
    """The problem, the observation and the sharp image."""
    sharp = (data.camera() / 255).reshape(256, 2, 256, 2).mean((1, 3))
    kernel = kernels.gaussian(9, 4.0, dtype=torch.float64)
    noise = 1e-3 * np.random.default_rng(0).standard_normal((256, 256))
    observed = ndimage.convolve(sharp, kernel.numpy(), mode="reflect") + noise
    b, sharp = (torch.tensor(a, dtype=dtype, device=device)[None, None] for a in (observed, sharp))
    terms = [
        Term(fn.L1(), op.Blur(kernel, boundary="symmetric"), offset=b),
        Term(fn.L1(2e-5), 2**-8 * op.Haar(levels=4)),
        Term(fn.L21(3e-3), op.Gradient()),
    ]
    return Problem(fn.Box(0, 1), terms), b, sharp


def deblurring_steps(method):
    if method is FBF:
        norm = math.sqrt(9 + 2**-16)
        return {"gamma": (1 - 1 / (20 * (norm + 1))) / norm}
    sigma, bound, relaxation = (
        ([1, 1, 0.05], 4, 1.5) if method is DR1 else ([1, 0.05, 0.05], 1, 1.6)
    )
    tau = bound / (sigma[0] + sigma[1] * 2**-16 + 8 * sigma[2]) - 0.01
    return {"tau": tau, "sigma": sigma, "relaxation": relaxation}


def heron(example, device="cpu"):
    """The problem and the start of example 1, 2 or 3."""
    constraint, centres, half_side, start = {
        1: (
            fn.Ball([5, 0], 2.0),
            [(-2, 4), (-1, -8), (0, 0), (0, 6), (5, -6), (8, -8), (8, 9), (9, -5)],
            0.5,
            (5, -2),
        ),
        2: (
            fn.Ball([0, 2, 0], 1.0),
            [(0, -4, 0), (-4, 2, -3), (-3, -4, 2), (-5, 4, 4), (-1, 8, 1)],
            1.0,
            (0, 2, 0),
        ),
        3: (
            fn.Box([-math.inf, 6], [math.inf, 6]),
            [(-6, -9), (-5, 4), (0, -7), (1, 0), (8, 8)],
            1.0,
            (-1, 6),
        ),
    }[example]
    boxes = [fn.Box(c - half_side, c + half_side) for c in torch.tensor(centres).double()]
    problem = Problem(constraint, [Term(fn.L2Norm(), infconv=box) for box in boxes])
    return problem, torch.tensor([start], dtype=torch.float64, device=device)


# (example, method): ((τ, σ, λ), {k: (*p₁, objective)}). The objectives of (3, DR2) are moved up
# one row, which mends a misprint.
HERON_TABLES = {
    (1, DR1): (
        (0.24, 0.5, 1.8),
        {
            0: (5, -2, 54.418914),
            5: (3.344027, -1.121496, 53.046330),
            10: (3.389398, -1.185733, 53.043638),
            20: (3.392361, -1.189747, 53.043627),
            50: (3.392688, -1.190188, 53.043627),
        },
    ),
    (1, DR2): (
        (0.24, 0.1, 1.8),
        {
            0: (5, -2, 54.418914),
            5: (3.809999, -1.607451, 53.174978),
            10: (3.441673, -1.253641, 53.046054),
            20: (3.392712, -1.190221, 53.043627),
            50: (3.392688, -1.190188, 53.043627),
        },
    ),
    (2, DR1): (
        (0.99, 0.4, 1.8),
        {
            0: (0, 2, 0, 24.18180),
            5: (-0.92380, 1.62587, 0.08140, 22.23482),
            10: (-0.92525, 1.62890, 0.07875, 22.23480),
            20: (-0.92531, 1.62907, 0.07883, 22.23480),
            50: (-0.92531, 1.62907, 0.07883, 22.23480),
        },
    ),
    (2, DR2): (
        (0.59, 0.05, 1.8),
        {
            0: (0, 2, 0, 24.18180),
            5: (-0.93595, 1.66118, 0.09588, 22.23627),
            10: (-0.92561, 1.62957, 0.07762, 22.23480),
            20: (-0.92520, 1.62880, 0.07882, 22.23480),
            50: (-0.92531, 1.62907, 0.07883, 22.23480),
        },
    ),
    (3, DR1): (
        (3.99, 0.1, 1.7),
        {
            0: (-1, 6, 42.883775),
            5: (-1.215422, 6, 42.884811),
            10: (-1.093321, 6, 42.882115),
            20: (-1.094633, 6, 42.882115),
            50: (-1.094773, 6, 42.882115),
        },
    ),
    (3, DR2): (
        (0.49, 0.1, 1.7),
        {
            0: (-1, 6, 42.883775),
            5: (-1.136966, 6, 42.882444),
            10: (-1.107478, 6, 42.882145),
            20: (-1.094886, 6, 42.882115),
            50: (-1.094773, 6, 42.882115),
        },
    ),
}
