"""A training step of an unrolled network, beside a plain torch loop and DeepInverse."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, pad

from benchmarks.measure import in_new_process, medians, peak_megabytes, table
from examples.paper_deblurring import images
from torchdr import DR1, DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

_LAYERS, _WEIGHT, _TAU, _SIGMA = 64, 0.06, 0.25, 0.45
_OURS = {
    "DR2": (DR2, {}),
    "DR1": (DR1, {}),
    "DR2, fused=False": (DR2, {"fused": False}),
    "DR2, fused=False, checkpoint=True": (DR2, {"fused": False, "checkpoint": True}),
}


def training(device: str) -> None:
    """64 layers on ½‖x − b‖² + weight·‖∇x‖₁, for four 128² images. The weight and steps learn."""
    names = (*_OURS, "plain torch loop", "DeepInverse PDCP")
    rows = ((name, *in_new_process(_measured, name, device)) for name in names)
    table(("network", "ms/step", "added peak (MB)"), rows)


def _measured(name: str, device: str) -> tuple[float, float]:
    clean = images(128)[0].float().to(device).repeat(4, 1, 1, 1)
    noisy, network = clean + 0.1 * torch.randn_like(clean), _network(name, device)
    network(noisy[..., :16, :16]).sum().backward()
    before = peak_megabytes(device)
    time = medians({name: lambda: mse_loss(network(noisy), clean).backward()}, 5)[name]
    return 1e3 * time, peak_megabytes(device) - before


def _network(name: str, device: str) -> Callable[[Tensor], Tensor]:
    if name == "DeepInverse PDCP":
        return _of_deepinv(device)
    weight = torch.tensor(_WEIGHT, device=device, requires_grad=True)
    if name == "plain torch loop":
        steps = torch.tensor([[_TAU, _SIGMA]] * _LAYERS, device=device, requires_grad=True)
        return lambda b: _plain_loop(b, weight, steps)
    method, options = _OURS[name]
    net = Unrolled(method, _LAYERS, 1, method.bound_without_infconv, **options).to(device)
    return lambda b: (
        net(Problem(fn.LeastSquares(None, b), [Term(fn.L1(weight), op.Gradient())]), b).x
    )


def _plain_loop(b: Tensor, weight: Tensor, steps: Tensor) -> Tensor:
    """Chambolle and Pock's method, which is DR2 without relaxation."""
    x, down, across = b, 0 * b.diff(dim=-2), 0 * b.diff()
    for tau, sigma in steps:
        divergence = pad(down, (0, 0, 1, 1)).diff(dim=-2) + pad(across, (1, 1)).diff()
        x, old = (x + tau * (divergence + b)) / (1 + tau), x
        x_bar = 2 * x - old
        down = (down + sigma * x_bar.diff(dim=-2)).clamp(-weight, weight)
        across = (across + sigma * x_bar.diff()).clamp(-weight, weight)
    return x


def _of_deepinv(device: str) -> Callable[[Tensor], Tensor]:
    import deepinv

    differences, physics = deepinv.models.TVDenoiser, deepinv.physics.Denoising()
    model = deepinv.optim.PDCP(
        K=differences.nabla,
        K_adjoint=differences.nabla_adjoint,
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.L1Prior(),
        lambda_reg=_WEIGHT,
        stepsize=_TAU,
        stepsize_dual=_SIGMA,
        g_first=True,
        max_iter=_LAYERS,
        unfold=True,
        trainable_params=["stepsize", "stepsize_dual", "lambda_reg"],
        custom_init=lambda y, _: {"est": (y, y, torch.zeros_like(differences.nabla(y)))},
    ).to(device)
    return lambda b: model(b, physics)
