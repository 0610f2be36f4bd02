"""Run all benchmarks, or those that are named, and print Markdown tables."""

import argparse
import platform

import torch

from benchmarks import (
    gallery,
    mri,
    pretrained,
    quality,
    reconstruction,
    robustness,
    scaling,
    solvers,
    training,
)

BENCHMARKS = {
    each.__name__: each
    for each in (
        solvers.iteration,
        solvers.accuracy,
        gallery.gallery,
        gallery.growth,
        robustness.scaling,
        robustness.uneven,
        quality.quality,
        mri.mri,
        pretrained.pretrained,
        reconstruction.reconstruction,
        training.training,
        training.memory,
        scaling.batch,
        scaling.pixels,
        scaling.grid,
        scaling.files,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
parser.add_argument(
    "--device", default="cpu", help="ODL, PyProximal and scikit-image stay on the CPU"
)
options = parser.parse_args()
if unknown := set(options.names) - BENCHMARKS.keys():
    parser.error(f"there is no benchmark named {unknown.pop()}")
if options.device != "cpu" and not torch.cuda.is_available():
    parser.error("torch finds no CUDA device")
hardware = (
    platform.machine() if options.device == "cpu" else torch.cuda.get_device_name(options.device)
)
print(f"torch {torch.__version__} on {hardware}, {torch.get_num_threads()} threads")
for name in options.names or BENCHMARKS:
    print(f"\n## {name}\n\n{BENCHMARKS[name].__doc__}")
    BENCHMARKS[name](options.device)
