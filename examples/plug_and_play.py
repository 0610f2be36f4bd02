"""Deblur with the packaged denoiser in the place of a prox."""

import argparse

import torch
from skimage import data

from torchdr import DR1, Denoiser, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

NOISE = 0.03


@torch.no_grad()
def main(side: int) -> None:
    torch.manual_seed(0)
    sharp = torch.tensor(data.camera()[80::2, 160::2][:side, :side])[None, None] / 255
    blur, denoiser = op.Blur(kernels.gaussian(9, 1.5)), Denoiser.pretrained()
    observed = blur(sharp) + NOISE * torch.randn_like(sharp)
    prior = fn.PlugIn(lambda x: denoiser(x, NOISE))
    problem = Problem(prior, [Term(fn.SquaredL2(3.0), blur, offset=observed)])
    solution = DR1(tol=1e-3, max_iter=300)(problem, observed)
    before, after = (-10 * (x - sharp).square().mean().log10() for x in (observed, solution.x))
    print(f"{before:.2f} dB before, {after:.2f} dB after {solution.iterations.item()} iterations")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=160)
    main(parser.parse_args().side)
