"""The paper's deblurring experiment: DR1, DR2 and FBF with its steps, drawn to a picture."""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

from torchdr import DR1, DR2, FBF, Problem, Term, kernels
from torchdr import functions as fn
from torchdr import operators as op

CONFIG = tomllib.loads(
    (Path(__file__).parents[1] / "configs/paper-deblurring.toml").read_text("utf-8")
)
SETUP = CONFIG["problem"]
KERNEL = kernels.gaussian(SETUP["kernel_size"], SETUP["kernel_sigma"], dtype=torch.float64)


def images(size: int) -> tuple[Tensor, Tensor]:
    """The sharp image and its observation."""
    camera = torch.tensor(data.camera() / 255)[None, None]
    sharp = torch.nn.functional.adaptive_avg_pool2d(camera, size)
    noise = torch.tensor(np.random.default_rng(0).standard_normal((size, size)))
    return sharp, op.Blur(KERNEL)(sharp) + SETUP["noise"] * noise


def problem_for(observed: Tensor) -> Problem:
    terms = [
        Term(fn.L1(), op.Blur(KERNEL, boundary="symmetric"), offset=observed),
        Term(fn.L1(SETUP["wavelet_weight"]), 2**-8 * op.Haar(levels=4)),
        Term(fn.L21(SETUP["tv_weight"]), op.Gradient()),
    ]
    return Problem(fn.Box(0, 1), terms)


def main(size: int, iterations: int) -> None:
    sharp, observed = images(size)
    problem, figure = problem_for(observed), Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic(
        [["sharp"] * 2 + ["observed"] * 2 + ["DR1"] * 2, ["objective"] * 3 + ["ISNR (dB)"] * 3]
    )
    pictures, history = {"sharp": sharp, "observed": observed}, []

    def record(x: Tensor) -> None:
        isnr = 20 * ((observed - sharp).norm() / (x - sharp).norm()).log10()
        history.append((problem.objective(x).item(), isnr.item()))

    for method in (DR1, DR2, FBF):
        name = method.__name__
        history.clear()
        solver = method(**CONFIG[name], tol=0, max_iter=iterations + 1)
        pictures[name] = solver(problem, observed, callback=lambda progress: record(progress.x)).x
        objective, isnr = zip(*history, strict=True)
        print(f"{name} at k = {iterations}: objective {objective[-1]:.5f}, ISNR {isnr[-1]:.2f} dB")
        axes["objective"].semilogy(objective, label=name)
        axes["ISNR (dB)"].plot(isnr)
    for title, panel in axes.items():
        panel.set_title(title)
        if title in pictures:
            panel.imshow(pictures[title][0, 0].numpy(), cmap="gray", vmin=0, vmax=1)
            panel.set_axis_off()
    axes["objective"].legend()
    figure.savefig("paper_deblurring.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--iterations", type=int, default=200)
    main(**vars(parser.parse_args()))
