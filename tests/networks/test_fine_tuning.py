"""The pretrained networks with torch's own tools."""

import pytest
import torch
from safetensors.torch import save_file
from torch.nn.utils import parameters_to_vector

from tests.pictures import KERNEL, blurred_cat, sharp_cat
from torchdr import ReconstructionNet, api, deblur
from torchdr import operators as op


def test_every_parameter_gets_a_gradient_and_all_make_one_vector():
    net, x = ReconstructionNet.pretrained(), torch.rand(1, 1, 16, 16)
    net(x, op.Identity(), x.shape).var().backward()
    gradients = parameters_to_vector(each.grad for each in net.parameters())
    assert gradients.shape == parameters_to_vector(net.parameters()).shape


@pytest.mark.parametrize("save", [torch.save, save_file])
def test_a_saved_state_dict_loads_again(save, tmp_path):
    net = ReconstructionNet.pretrained()
    net.raw_weights.data += 0.25
    save(net.state_dict(), tmp_path / "tuned")
    loaded = ReconstructionNet.pretrained(weights=tmp_path / "tuned")
    torch.testing.assert_close(loaded.state_dict(), net.state_dict(), atol=0, rtol=0)
    save(torch.nn.Linear(1, 1).state_dict(), tmp_path / "other")
    with pytest.raises(ValueError, match="holds no reconstruction network"):
        ReconstructionNet.pretrained(weights=tmp_path / "other")


def test_the_gradient_of_an_operator_passes_through_the_estimated_noise():
    def loss(middle):
        taps = torch.stack([(1 - middle) / 2, middle, (1 - middle) / 2])
        return (net(y, op.Blur(taps[:, None] * taps), x.shape) - x).square().sum()

    net, x = ReconstructionNet.pretrained().double(), sharp_cat(24)[None, :1].double()
    y = op.Blur(torch.ones(3, 3) / 9)(x) + 0.01 * torch.randn_like(x)
    middle = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        expected = (loss(middle + 1e-7) - loss(middle - 1e-7)) / 2e-7
    torch.testing.assert_close(
        torch.autograd.grad(loss(middle), middle)[0], expected, atol=0, rtol=0.01
    )


def test_the_learned_model_gives_gradients_after_inference_mode():
    api._load.cache_clear()
    image = blurred_cat(side=32)[0][:1]
    with torch.inference_mode():
        deblur(image, KERNEL, "learned", 0.01)
    deblur(image.requires_grad_(), KERNEL, "learned", 0.01, differentiable=True).var().backward()
    assert image.grad.abs().sum() > 0
