"""Writes a problem, its solvers and an unfinished run. Run it with 0.3.0 on the path."""

from pathlib import Path

import torch

from torchdr import DR1, DR2, Problem, Term, Unrolled, kernels
from torchdr import functions as fn
from torchdr import operators as op

torch.manual_seed(0)
b = torch.rand(2, 1, 6, 6, dtype=torch.float64)
blur = op.Diagonal(b[0] > 0.2) @ op.Blur(kernels.gaussian(3, 1.0)) + 0.1 * op.Identity()
terms = [Term(fn.Huber(2.0), blur, offset=b), Term(0.5 * fn.L21(0.1), op.Gradient())]
problem, solver, net = Problem(fn.Box(0, 1), terms), DR1(tol=0, max_iter=55), Unrolled(DR2, 3, 2)
first = solver(problem, b)
stored = {"b": b, "problem": problem, "solver": solver, "net": net, "prepared": blur.prepare(b)}
stored |= {"next": solver(problem, b, state=first.state).x, "layers": net(problem, b).x.detach()}
torch.save(stored, Path(__file__).with_name("problems.pt"))
torch.save(first.state, Path(__file__).with_name("state.pt"))
