"""Writes the files of this folder. Run it with release 0.1.0 (commit 64864fa) on the path."""

import os
import shutil
import tempfile
from pathlib import Path

import torch
from PIL import Image
from torchdr.imaging.network import Architecture, DeblurNet

from torchdr import DR1, DR2, FBF, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.batch import Deblur, deblur_files
from torchdr.files.checkpoints import Checkpoint, save_checkpoint
from torchdr.training.config import read_train_config
from torchdr.training.train import train

HERE = Path(__file__).parent


def shaken(module):
    for parameter in module.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return module


def every_class(b):
    """A problem with a term for each released function and operator."""
    matrix, size = torch.randn(3, b.numel()), b.numel()
    functions = [
        *(fn.L1(), fn.L21(), fn.L2Norm(), fn.LInf(), fn.NuclearNorm(), fn.SquaredL2(), fn.Huber()),
        *(fn.ElasticNet(), fn.Hinge(), fn.KullbackLeibler(b), fn.Zero(), fn.Box(0, 1), fn.Ball()),
        *(fn.L1Ball(), fn.Simplex(), fn.HalfSpace(b), fn.AffineSet(matrix, torch.ones(3))),
        *(fn.Point(b), 2 * fn.L1(), fn.Translated(fn.L1(), b), fn.Conjugate(fn.L1())),
        *(fn.SeparableSum([fn.L1(), fn.Zero()], dim=-1), fn.LinearMonotone(torch.eye(size))),
        *(fn.NormalCone(fn.Ball()), fn.PlugIn(torch.nn.ReLU()), fn.TotalVariation(0.1)),
        fn.LeastSquares(op.Blur(kernels.disk(1), "circular"), b),
    ]
    operators = [
        *(op.Convolution(torch.randn(2, 1, 3, 3)), op.Wavelet("db2", 1), op.Matrix(matrix)),
        *(op.Diagonal(b), op.Subsample(2) @ op.Identity(), op.FromCallable(torch.nn.Identity())),
    ]
    return Problem(None, [*map(Term, functions), *(Term(fn.L1(), each) for each in operators)])


torch.manual_seed(0)
b, kernel = torch.rand(1, 1, 6, 8), kernels.gaussian(3, 1.0)
terms = [
    Term(fn.SquaredL2(), op.Blur(kernel), offset=b),
    Term(fn.L1(0.01), 0.5 * op.Haar(2)),
    Term(fn.L21(0.02), op.Gradient()),
]
problem, catalogue = Problem(fn.Box(0, 1), terms), every_class(b)
solvers = [
    DR1(1.0, [1, 1, 0.1], tol=0, max_iter=30),
    DR2(0.4, [1, 1, 0.1], tol=0, max_iter=30),
    FBF(0.2, tol=0, max_iter=30),
    shaken(Unrolled(DR1, 3, 3)),
]
short = DR2(sigma=0.3, tol=0, max_iter=3)
network = shaken(DeblurNet(Architecture(2, 4, 4))).eval()
arguments = (b, kernel[None, None], torch.tensor([0.02]), torch.tensor([0.3]))
with torch.no_grad():
    stored = {
        "b": b,
        "problem": problem,
        "solvers": [(solver, solver(problem, b).x) for solver in solvers],
        "unfinished": DR1(tol=0, max_iter=25)(problem, b),
        "minimum": problem.objective(DR1()(problem, b).x),
        "catalogue": (catalogue, short, short(catalogue, b).x),
        "network": (network, arguments, network(*arguments)),
        "transform": Deblur(kernel, noise=0.02),
        "state_dicts": [each.state_dict() for each in (problem, solvers[-1], network)],
    }
torch.save(stored, HERE / "modules.pt")
save_checkpoint(HERE / "checkpoint.safetensors", Checkpoint(network, {}, {}))
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    Path("in").mkdir()
    Image.fromarray((255 * b[0, 0]).byte().numpy()).save("in/a.png")
    shutil.copy(deblur_files("in", "out", "disk:1").report, HERE / "report.jsonl")
    Path("sharp").mkdir()
    Image.radial_gradient("L").save("sharp/a.png")
    train(read_train_config(HERE / "train.toml"))
    shutil.copy("run/checkpoint.safetensors", HERE / "run.safetensors")
