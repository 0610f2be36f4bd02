"""The "tv" model of `deblur`, rebuilt from public names."""

import torch
from skimage import data
from torch.nn.functional import pad

from torchdr import DR2, Problem, Term, deblur, kernels
from torchdr import functions as fn
from torchdr import operators as op

torch.manual_seed(0)
kernel, noise = kernels.motion(15, 30), 0.01
sharp = torch.tensor(data.camera()[60:330, 120:390])[None, None] / 400 + 0.1
b = op.Blur(kernel)(sharp)[..., 7:-7, 7:-7] + noise * torch.randn(256, 256)

# A periodic canvas with a margin of 16 pixels, which run straight from each edge to the opposite.
canvas, seen, ramp = b, pad(torch.ones(256, 256), [16] * 4), torch.arange(1, 33) / 33
for _ in range(2):
    canvas = torch.cat([canvas, canvas[..., -1:].lerp(canvas[..., :1], ramp)], -1).roll(16, -1).mT

# Only seen pixels count, and those near the brightest value may have been clipped.
fit = fn.Saturated(fn.SquaredL2(seen), canvas >= b.max() - noise)
noisiness = noise / b.std()
variation = Term(fn.L21(0.4 * noise * noisiness.sqrt(), (1, 2)), op.Gradient(boundary="circular"))
problem = Problem(fn.Box(0, 1), [Term(fit, op.Blur(kernel, "circular"), offset=canvas), variation])

sigma = noisiness**0.6 / 1.3 * torch.tensor([1, 4 * noisiness])
solver = DR2(1 / (0.09 * sigma[1]), sigma, 1.9, tol=0, max_iter=14, splitting="graph")
solution = solver(problem, canvas)
x = solution.x[..., 16:-16, 16:-16].clamp(0, 1)

difference = (x - deblur(b, kernel, noise=noise)).abs().max()
print(f"The form was {solution.form}, and deblur's result differs by {difference:.6f}")
