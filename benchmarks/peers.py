"""The paper's deblurring problem in ODL and PyProximal, in float32 and with a separable blur."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import odl
import pylops
import pyproximal
from scipy import ndimage

from examples.paper_deblurring import KERNEL, SETUP

Watch = Callable[[np.ndarray], None]

_PROFILE = KERNEL.sum(0).numpy()
_WAVELET_GAIN = 2.0**-8
NORMS = (1.0, _WAVELET_GAIN, math.sqrt(8))
PRIMAL_DUAL_STEP = 0.99 / math.hypot(*NORMS)


def _blur(image: np.ndarray) -> np.ndarray:
    """Its own adjoint, since the kernel and the border are both symmetric."""
    return ndimage.convolve1d(ndimage.convolve1d(image, _PROFILE, 0), _PROFILE, 1)


class _OdlBlur(odl.Operator):
    def __init__(self, space: Any) -> None:
        super().__init__(space, space, linear=True)

    def _call(self, x: Any) -> np.ndarray:
        return _blur(x.data)

    @property
    def adjoint(self) -> "_OdlBlur":
        return self


def odl_solve(
    observed: np.ndarray, iterations: int, steps: dict[str, Any] | None, watch: Watch | None = None
) -> np.ndarray:
    """`douglas_rachford_pd`, with the given steps or its own."""
    space = odl.uniform_discr([0, 0], observed.shape, observed.shape, dtype="float32")
    haar = odl.trafos.WaveletTransform(space, "haar", nlevels=4, pad_mode="pywt_periodic")
    gradient = odl.Gradient(space, pad_mode="order0")
    functions = [
        odl.functionals.L1Norm(space).translated(observed),
        SETUP["wavelet_weight"] * odl.functionals.L1Norm(haar.range),
        SETUP["tv_weight"] * odl.functionals.GroupL1Norm(gradient.range),
    ]
    if steps is None:
        tau, sigma = odl.solvers.douglas_rachford_pd_stepsize(NORMS)
        steps = {"tau": tau, "sigma": sigma, "relaxation": 1.0}
    x = space.element(observed.copy())
    odl.solvers.douglas_rachford_pd(
        x,
        odl.functionals.IndicatorBox(space, 0, 1),
        functions,
        [_OdlBlur(space), _WAVELET_GAIN * haar, gradient],
        iterations,
        steps["tau"],
        steps["sigma"],
        callback=watch and (lambda p: watch(p.data)),
        lam=steps["relaxation"],
    )
    return x.data


def pyproximal_solve(
    observed: np.ndarray, iterations: int, watch: Watch | None = None
) -> np.ndarray:
    """`PrimalDual`. It has no default steps, so τ = μ = 0.99/‖L‖."""
    shape, size = observed.shape, observed.size

    def blur(x: np.ndarray) -> np.ndarray:
        return _blur(x.reshape(shape)).ravel()

    operators = [
        pylops.FunctionOperator(blur, blur, size, dtype="float32"),
        _WAVELET_GAIN
        * pylops.signalprocessing.DWT2D(shape, wavelet="haar", level=4, dtype="float32"),
        pylops.Gradient(shape, kind="forward", dtype="float32"),
    ]
    functions = [
        pyproximal.L1(g=observed.ravel()),
        pyproximal.L1(SETUP["wavelet_weight"]),
        pyproximal.L21(2, SETUP["tv_weight"]),
    ]
    x = pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(0, 1),
        pyproximal.VStack(functions, nn=[size, size, 2 * size]),
        pylops.VStack(operators, dtype="float32"),
        observed.ravel(),
        PRIMAL_DUAL_STEP,
        PRIMAL_DUAL_STEP,
        niter=iterations,
        gfirst=False,
        callback=watch and (lambda p: watch(p.reshape(shape))),
    )
    return x.reshape(shape)
