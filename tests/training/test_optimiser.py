import pytest
import torch

from torchdr.training.optimiser import Muon


def update_after(*gradients):
    filters = torch.nn.Parameter(torch.zeros_like(gradients[0]))
    optimiser = Muon([filters], lr=1.0, weight_decay=0.0)
    for gradient in gradients:
        before, filters.grad = filters.detach().clone(), gradient
        optimiser.step()
    return (before - filters.detach()).flatten(1)


def test_an_update_is_close_to_the_polar_factor_of_its_gradient():
    gradient = torch.randn(8, 4, 3, 3) * torch.logspace(0, -1.5, 8).view(-1, 1, 1, 1)
    u, _, vh = torch.linalg.svd(gradient.flatten(1), full_matrices=False)
    assert torch.linalg.matrix_norm(update_after(gradient) - u @ vh, 2) < 0.35


def test_momentum_outweighs_one_contrary_gradient():
    gradient = torch.randn(8, 4, 3, 3)
    steady, disturbed = update_after(gradient), update_after(*[gradient] * 20, -gradient)
    assert torch.cosine_similarity(steady, disturbed).mean() == pytest.approx(1, abs=1e-3)
