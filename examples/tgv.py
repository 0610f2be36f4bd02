"""Denoise with total generalised variation, which keeps ramps where plain TV leaves stairs."""

import torch
from torchvision.utils import save_image

from torchdr import DR1, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op


def tgv(b, alpha=0.1, beta=0.2):
    """½‖u − b‖² + α‖∇u − w‖ + β‖Ew‖, and a start for the image u and its slopes w."""
    terms = [
        Term(fn.L21(alpha), [op.Gradient(), -op.Identity()]),
        Term(fn.L21(beta), [None, op.SymmetricGradient()]),
    ]
    return Problem([fn.LeastSquares(None, b), None], terms), (b, 0 * op.Gradient()(b))


if __name__ == "__main__":
    torch.manual_seed(0)
    line = torch.linspace(0, 1, 64)
    ramps = torch.where((line - 0.5).hypot(line[:, None] - 0.5) < 0.3, 1 - line, line)[None, None]
    noisy = ramps + 0.1 * torch.randn_like(ramps)

    smooth, _ = DR1(tol=1e-4)(*tgv(noisy)).x
    plain = Problem(fn.LeastSquares(None, noisy), [Term(fn.L21(0.1), op.Gradient())])
    stairs = DR1(tol=1e-4)(plain, noisy).x

    for name, x in (("TV", stairs), ("TGV", smooth)):
        print(f"{name}: PSNR {-10 * (x - ramps).square().mean().log10():.2f} dB")
    save_image(torch.cat([ramps, noisy, stairs, smooth]), "tgv.png")
