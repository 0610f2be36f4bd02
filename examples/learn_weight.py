"""Learn the weight of TV denoising, by differentiating the converged solution implicitly."""

import torch
from skimage import data

from torchdr import DR1, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

torch.manual_seed(0)
clean = torch.tensor(data.camera()[80:208:4, 180:308:4] / 255)[None, None]
noisy = clean + 0.1 * torch.randn_like(clean)

log_weight = torch.tensor(-5.0, requires_grad=True)
optimiser, state = torch.optim.Rprop([log_weight], lr=0.5), None
for _ in range(10):
    problem = Problem(fn.LeastSquares(None, noisy), [Term(fn.L21(log_weight.exp()), op.Gradient())])
    solution = DR1(tol=1e-3)(problem, noisy, state=state)
    state, psnr = solution.state, -10 * (solution.x - clean).square().mean().log10()
    print(f"weight {log_weight.exp().item():.4f}: PSNR {psnr.item():.2f} dB")
    optimiser.zero_grad()
    (-psnr).backward()
    optimiser.step()
