"""Writes the files of this folder. Run it with version 0.4.0 (commit 4a4c360) on the path."""

import os
import shutil
import tempfile
from pathlib import Path

import torch
from PIL import Image

from torchdr import DR1, DR2, Problem, ReconstructionNet, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op
from torchdr.batch import deblur_files, process_files
from torchdr.training.config import read_train_config
from torchdr.training.train import train

HERE = Path(__file__).parent

torch.manual_seed(0)
b, blur = torch.rand(2, 1, 8, 8), op.Blur(kernels.gaussian(3, 1.0))
terms = [Term(fn.SquaredL2(), blur, offset=b), Term(fn.L21(0.05), op.Gradient())]
problem, solver = Problem(fn.Box(0, 1), terms), DR1(tol=0, max_iter=55)
networks = {"DR1": Unrolled(DR1, 3, 2), "DR2": Unrolled(DR2, 3, 2)}
reconstruction = ReconstructionNet(layers=2, prior=torch.nn.Conv2d(1, 1, 3, padding=1), method=DR1)
for parameter in torch.nn.ModuleList([*networks.values(), reconstruction]).parameters():
    parameter.data += 0.05 * torch.randn_like(parameter)
with torch.no_grad():
    state = solver(problem, b).state
    stored = {"b": b, "state": state, "next": solver(problem, b, state=state).x}
    stored |= {name: (net.state_dict(), net(problem, b).x) for name, net in networks.items()}
    stored["reconstruction"] = reconstruction.state_dict(), reconstruction(b, blur, b.shape, 0.05)
torch.save(stored, HERE / "states.pt")
torch.save(networks["DR1"], HERE / "module.pt")
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    Path("in").mkdir()
    Image.fromarray((255 * b[0, 0]).byte().numpy()).save("in/a.png")
    shutil.copy(deblur_files("in", "out", "disk:1").report, HERE / "report.jsonl")
    roots = process_files("in", "roots", torch.sqrt, version=1, tile=4)
    shutil.copy(roots.report, HERE / "function-report.jsonl")
    Path("sharp").mkdir()
    Image.radial_gradient("L").save("sharp/a.png")
    train(read_train_config(HERE.parent / "train.toml"))
    shutil.copy("run/checkpoint.safetensors", HERE / "run.safetensors")
