"""`ReconstructionNet` after a short training, beside total variation at its best weight."""

from collections.abc import Callable

import torch
from skimage import color, data
from torch import Tensor
from torchvision.transforms import RandomCrop

from benchmarks.measure import now, table
from torchdr import DR2, Problem, ReconstructionNet, Term
from torchdr import functions as fn
from torchdr import operators as op

_SIDE = 32
_STEPS = 600
_TRAINING = ("astronaut", "coffee", "rocket", "coins", "brick")
_UNSEEN = ("camera", "cat")
_WEIGHTS = [10 ** (k / 2) for k in range(-9, -2)]


def reconstruction(device: str) -> None:
    """600 steps of Adam on four 32² patches each, scored on 48 patches of other photographs."""
    rows = (_row(name, make, device) for name, make in _TASKS.items())
    table(("task", "TV (dB)", "its weight", "untrained (dB)", "trained (dB)", "training (s)"), rows)


def _inpainting() -> tuple[op.LinearOperator, float]:
    return op.Diagonal(torch.rand(_SIDE, _SIDE) < 0.4), 0.02


def _mri() -> tuple[op.LinearOperator, float]:
    """The four middle lines of k-space and four others, of an image with a smooth phase."""
    sampled = torch.zeros(_SIDE, dtype=torch.bool)
    sampled[[4, 11, 14, 15, 16, 17, 19, 24]] = True
    return op.Diagonal(sampled) @ op.Fourier(centred=True), 0.01


def _ct() -> tuple[op.LinearOperator, float]:
    """At this size, DeepInverse's projector is quicker as a matrix."""
    import deepinv

    physics = deepinv.physics.Tomography(10, _SIDE, normalize=True)
    pixels = torch.eye(_SIDE**2).view(-1, 1, _SIDE, _SIDE)
    return op.Matrix(physics.A(pixels).flatten(1).T.contiguous()), 0.003


_TASKS = {"40% of the pixels": _inpainting, "MRI, fourfold": _mri, "CT, 10 views": _ct}


def _row(
    name: str, make: Callable[[], tuple[op.LinearOperator, float]], device: str
) -> tuple[object, ...]:
    torch.manual_seed(0)
    operator, noise = make()
    training, unseen = (list(map(_picture, names)) for names in (_TRAINING, _UNSEEN))

    def draw(pictures: list[Tensor], count: int) -> tuple[Tensor, Tensor]:
        chosen = torch.randint(len(pictures), (count,))
        x = torch.stack([RandomCrop(_SIDE)(pictures[k]) for k in chosen])
        if make is _mri:
            line, (a, b, c) = torch.linspace(-1, 1, _SIDE), 0.5 * torch.randn(3, count, 1, 1, 1)
            x = x * (1j * (a * line + b * line[:, None] + c)).exp()
        y = operator(x := x.to(device))
        return x, y + noise * torch.randn_like(y)

    truth, measured = draw(unseen, 48)

    def score(x: Tensor) -> float:
        return float(-10 * (x.detach() - truth).abs().square().mean().log10())

    def with_tv(weight: float) -> float:
        terms = [
            Term(fn.SquaredL2(), operator, offset=measured),
            Term(fn.L21(weight), op.Gradient()),
        ]
        return score(DR2(tol=0, max_iter=1000)(Problem(None, terms), torch.zeros_like(truth)).x)

    best, weight = max((with_tv(each), each) for each in _WEIGHTS)
    net = ReconstructionNet().to(device)
    untrained = score(net(measured, operator, truth.shape))
    optimiser, started = torch.optim.Adam(net.parameters()), now()
    for _ in range(_STEPS):
        x, y = draw(training, 4)
        optimiser.zero_grad()
        (net(y, operator, x.shape) - x).abs().square().mean().backward()
        optimiser.step()
    seconds, trained = now() - started, score(net(measured, operator, truth.shape))
    return name, f"{best:.2f}", weight, f"{untrained:.2f}", f"{trained:.2f}", seconds


def _picture(name: str) -> Tensor:
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
    return torch.nn.functional.avg_pool2d(torch.tensor(grey, dtype=torch.float32)[None], 2)
