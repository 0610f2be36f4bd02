"""Muon for the convolutions and Adam for the rest, with state that fits in safetensors."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchdr.training.config import Optimiser

_MOMENTUM = 0.95
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class Muon(torch.optim.Optimizer):
    """Momentum with each update orthogonalised.

    `torch.optim.Muon` takes only matrices, and always works in bfloat16, which many CPUs lack.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for filters in (each for each in group["params"] if each.grad is not None):
                momentum = self.state[filters].setdefault("momentum", torch.zeros_like(filters))
                momentum.lerp_(filters.grad, 1 - _MOMENTUM)
                update = _orthogonalised(filters.grad.lerp(momentum, _MOMENTUM).flatten(1))
                filters.mul_(1 - group["lr"] * group["weight_decay"])
                filters.sub_(update.reshape(filters.shape), alpha=group["lr"])


class Optimisers:
    """Both optimisers of a network, and their schedule."""

    def __init__(self, network: nn.Module, settings: Optimiser, steps: int) -> None:
        named = dict(network.named_parameters())
        # Tails and adapters start at zero, where an update of fixed size is far too large.
        filters = {
            name: p
            for name, p in named.items()
            if p.ndim == 4 and "tail" not in name and "adapter" not in name
        }
        others = {name: p for name, p in named.items() if name not in filters}
        self.parts: list[tuple[torch.optim.Optimizer, dict[str, nn.Parameter]]] = [
            (Muon(filters.values(), settings.filter_learning_rate, settings.weight_decay), filters),
            (torch.optim.Adam(others.values(), settings.learning_rate, (0.9, 0.99)), others),
        ]
        self.settings, self.steps = settings, steps

    def step(self, index: int) -> None:
        """Apply and clear the gradients of step `index`, counted from 0."""
        rising = (index + 1) / (self.settings.warmup + 1)
        falling = (self.steps - index) / max(self.settings.decay * self.steps, 1)
        for optimiser, _ in self.parts:
            optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * min(1, rising, falling)
            optimiser.step()
            optimiser.zero_grad()

    def tensors(self) -> dict[str, Tensor]:
        return {
            f"{name}/{key}": tensor
            for optimiser, named in self.parts
            for name, parameter in named.items()
            for key, tensor in optimiser.state[parameter].items()
        }

    def load(self, tensors: dict[str, Tensor]) -> None:
        for optimiser, named in self.parts:
            state: dict[int, dict[str, Tensor]] = {}
            positions = {name: index for index, name in enumerate(named)}
            for label, tensor in tensors.items():
                name, key = label.split("/")
                if name in positions:
                    state.setdefault(positions[name], {})[key] = tensor
            optimiser.load_state_dict(optimiser.state_dict() | {"state": state})


def _orthogonalised(matrix: Tensor) -> Tensor:
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return (x.T * math.sqrt(x.shape[1] / x.shape[0]) if tall else x).contiguous()
