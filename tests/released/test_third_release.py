"""Checkpoints of format 3 keep their results, which the networks' constants decide too."""

from pathlib import Path

import pytest
import torch

from torchdr import ReconstructionNet, deblur

HERE = Path(__file__).parent / "third"
MODEL = HERE / "model.safetensors"


@pytest.fixture
def stored():
    return torch.load(HERE / "modules.pt", weights_only=False)


def test_the_layers_for_photographs(stored):
    for blurred, kernel, expected in stored["deblurred"]:
        torch.testing.assert_close(deblur(blurred, kernel, MODEL), expected, atol=2e-4, rtol=0)


@torch.no_grad()
def test_the_general_network_from_its_checkpoint_and_from_a_pickle(stored):
    for net in (ReconstructionNet.pretrained(weights=MODEL), stored["net"]):
        for case, expected in stored["reconstructed"]:
            torch.testing.assert_close(net(*case), expected, atol=2e-4, rtol=0)


def test_a_problem_its_solvers_and_an_unfinished_run():
    stored = torch.load(HERE / "problems.pt", weights_only=False)
    problem, b, state = stored["problem"], stored["b"], torch.load(HERE / "state.pt")
    torch.testing.assert_close(stored["solver"](problem, b, state=state).x, stored["next"])
    torch.testing.assert_close(stored["net"](problem, b).x, stored["layers"])
    torch.testing.assert_close(stored["prepared"](b), problem.terms[0].operator(b))
