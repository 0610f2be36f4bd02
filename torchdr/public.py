"""The names that `torchdr` offers. The package loads them when the first is asked for."""

from torchdr import functions, kernels, operators
from torchdr.api import deblur, estimate_kernel, find_blur
from torchdr.imaging.blind.finding import Finding
from torchdr.networks.denoiser import Denoiser
from torchdr.networks.reconstruction import ReconstructionNet
from torchdr.operators.scanners.coils import estimate_coils
from torchdr.problem import Problem, Term
from torchdr.solvers.gradients.unrolled import Unrolled
from torchdr.solvers.methods.dr1 import DR1
from torchdr.solvers.methods.dr2 import DR2
from torchdr.solvers.methods.fbf import FBF
from torchdr.solvers.types import ConvergenceWarning, Solution, Status

__all__ = [
    "DR1",
    "DR2",
    "FBF",
    "ConvergenceWarning",
    "Denoiser",
    "Finding",
    "Problem",
    "ReconstructionNet",
    "Solution",
    "Status",
    "Term",
    "Unrolled",
    "deblur",
    "estimate_coils",
    "estimate_kernel",
    "find_blur",
    "functions",
    "kernels",
    "operators",
]
