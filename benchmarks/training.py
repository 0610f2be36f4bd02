"""A training step of an unrolled network: its time beside DeepInverse's, and its memory."""

import functools

import torch
from torch import Tensor, nn

from benchmarks.measure import in_new_process, medians, peak_megabytes, seconds, table
from examples.paper_deblurring import KERNEL, images
from torchdr import DR1, DR2, Problem, Term, Unrolled
from torchdr import functions as fn
from torchdr import operators as op

_WEIGHT = 1e-3


def training(device: str) -> None:
    """Ten layers on ½‖Kx − b‖² + weight·‖∇x‖₁ with a periodic blur, for four 128² images."""
    import deepinv

    sharp = images(128)[0].float().to(device).repeat(4, 1, 1, 1)
    blur, gradient = op.Blur(KERNEL.float().to(device), "circular"), op.Gradient()
    observed = blur(sharp) + 0.01 * torch.randn_like(sharp)
    physics = deepinv.physics.BlurFFT(sharp.shape[1:], KERNEL.float()[None, None], device=device)
    differences = deepinv.models.TVDenoiser
    theirs = deepinv.optim.PDCP(
        K=differences.nabla,
        K_adjoint=differences.nabla_adjoint,
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.L1Prior(),
        lambda_reg=_WEIGHT,
        stepsize=3.0,
        stepsize_dual=0.04,
        g_first=True,
        max_iter=10,
        unfold=True,
        trainable_params=["stepsize", "stepsize_dual", "beta"],
        custom_init=lambda y, _: {"est": (y, y, torch.zeros_like(differences.nabla(y)))},
    ).to(device)
    problem = Problem(fn.LeastSquares(blur, observed), [Term(fn.L1(_WEIGHT), gradient)])
    networks = {
        m.__name__: Unrolled(m, 10, 1, m.bound_without_infconv, tau=3.0).to(device)
        for m in (DR1, DR2)
    }
    runs = {name: lambda net=net: net(problem, observed).x for name, net in networks.items()}
    runs["DeepInverse PDCP"], networks["DeepInverse PDCP"] = (
        lambda: theirs(observed, physics),
        theirs,
    )

    def step(name: str, optimiser: torch.optim.Optimizer) -> None:
        optimiser.zero_grad()
        nn.functional.mse_loss(runs[name](), sharp).backward()
        optimiser.step()

    steps = {
        name: functools.partial(step, name, torch.optim.Adam(net.parameters(), 1e-4))
        for name, net in networks.items()
    }
    times = medians(steps, 9)
    table(("network", "ms/step"), ((name, 1e3 * time) for name, time in times.items()))


def memory(device: str) -> None:
    """What one step of 50 layers, on four 256² images, adds to the peak."""
    cases = [(method, checkpoint) for method in (DR1, DR2) for checkpoint in (False, True)]
    rows = ((m.__name__, c, *in_new_process(_deep_step, m, c, device)) for m, c in cases)
    table(("method", "checkpoint", "added peak (MB)", "time (s)"), rows)


def _deep_step(method: type, checkpoint: bool, device: str) -> tuple[float, float]:
    network = Unrolled(method, 50, 2, checkpoint=checkpoint).to(device)

    def step(observed: Tensor) -> None:
        terms = [
            Term(fn.SquaredL2(), op.Blur(KERNEL), offset=observed),
            Term(fn.L21(_WEIGHT), op.Gradient()),
        ]
        network(Problem(fn.Box(0, 1), terms), observed).x.square().mean().backward()

    step(torch.rand(1, 1, 16, 16, device=device))
    before = peak_megabytes(device)
    time = seconds(lambda: step(torch.rand(4, 1, 256, 256, device=device)))
    return peak_megabytes(device) - before, time
