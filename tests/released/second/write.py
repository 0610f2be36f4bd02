"""Writes the files of this folder. Run it with the second release (commit c9ffb20) on the path."""

import os
import shutil
import tempfile
from pathlib import Path

import torch
from PIL import Image

from torchdr import DR1, DR2, FBF, Problem, ReconstructionNet, Status, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.batch import Deblur, deblur_files
from torchdr.files.checkpoints import load_checkpoint
from torchdr.training.config import read_train_config
from torchdr.training.train import train

HERE = Path(__file__).parent

torch.manual_seed(0)
b, kernel = torch.rand(1, 1, 6, 8), kernels.gaussian(3, 1.0)
mri = op.Diagonal(torch.rand(6, 8) < 0.6) @ op.Fourier(centred=True)
uneven = torch.randn(9, 48) * torch.logspace(-2, 2, 9)[:, None]
variation = Term(fn.L21(0.02), op.Gradient())
problems = {
    "real": (Problem(fn.Box(0, 1), [Term(fn.Huber(), op.Blur(kernel), offset=b), variation]), b),
    "complex": (Problem(None, [Term(fn.SquaredL2(), mri, offset=mri(b)), variation]), b + 0j),
    "rescaled": (
        Problem(fn.SquaredL2(), [Term(fn.L1(), op.Matrix(uneven.to_sparse()), offset=1.0)]),
        b,
    ),
    "others": (
        Problem(
            fn.Simplex(9.0),
            [
                Term(fn.SquaredL2(), op.Convolution(torch.randn(2, 1, 3, 3)), offset=0.1),
                Term(fn.L1(0.1), op.Wavelet("db2", 1)),
                Term(fn.LeastSquares(op.Matrix(torch.randn(3, 48)), torch.ones(3)), op.Haar(1)),
            ],
        ),
        b,
    ),
}
solvers = [DR1(sigma=0.3, tol=0, max_iter=9), DR2(sigma=0.3, tol=0, max_iter=9)]
solvers.append(FBF(1e-3, tol=0, max_iter=9))
networks = [Unrolled(DR1, 3, 2), ReconstructionNet(layers=1, method=DR1)]
for parameter in torch.nn.ModuleList(networks).parameters():
    parameter.data += 0.02 * torch.randn_like(parameter)
seen = []
with torch.no_grad():
    stored = {
        "problems": problems,
        "solvers": solvers,
        "results": {name: [s(*case).x for s in solvers] for name, case in problems.items()},
        "unfinished": {name: DR1(tol=0, max_iter=27)(*case) for name, case in problems.items()},
        "minima": {name: p.objective(DR1(tol=1e-4)(p, x).x) for name, (p, x) in problems.items()},
        "state_dicts": {name: p.state_dict() for name, (p, _) in problems.items()},
        "networks": [
            (net, arguments, net(*arguments))
            for net, arguments in zip(
                networks, (problems["real"], (mri(b), mri, b.shape)), strict=True
            )
        ],
        "transform": Deblur(kernel, noise=0.02),
        "status": Status.STOPPED,
        "progress": seen,
    }
    DR2(tol=0, max_iter=1)(*problems["real"], callback=seen.append)
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    Path("in").mkdir()
    Image.fromarray((255 * b[0, 0]).byte().numpy()).save("in/a.png")
    shutil.copy(deblur_files("in", "out", "disk:1").report, HERE / "report.jsonl")
    Path("sharp").mkdir()
    Image.radial_gradient("L").save("sharp/a.png")
    train(read_train_config(HERE.parent / "train.toml"))
    shutil.copy("run/checkpoint.safetensors", HERE / "run.safetensors")
stored["learned"] = load_checkpoint(HERE / "run.safetensors").network
stored["blurred"] = 0.25 + op.Blur(kernel)(b) / 2
stored["restored"] = Deblur(kernel, model=HERE / "run.safetensors", noise=0.02)(stored["blurred"])
torch.save(stored, HERE / "modules.pt")
