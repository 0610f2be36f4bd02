"""Fill in the 70% of a photograph's pixels that are missing, with the least total variation."""

import torch
from skimage import data
from torchvision.utils import save_image

from torchdr import DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op

torch.manual_seed(0)
image = torch.tensor(data.astronaut()[30:222:2, 130:322:2]).permute(2, 0, 1)[None] / 255
known = torch.rand(image.shape[-2:]) < 0.3
observed = image * known

# A box whose bounds meet at the known pixels keeps them exactly.
data_and_range = fn.Box(observed, torch.where(known, observed, 1))
problem = Problem(data_and_range, [Term(fn.L21(dim=(1, 2)), op.Gradient())])
solution = DR2(tol=1e-3)(problem, observed)

psnr = -10 * (solution.x - image).square().mean().log10()
print(f"PSNR {psnr:.2f} dB after {solution.iterations.item()} iterations")
save_image(torch.cat([image, observed, solution.x]), "inpainting.png")
