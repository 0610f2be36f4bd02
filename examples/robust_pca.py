"""Split a film into a still background of low rank, and the few pixels that move."""

import torch
from skimage import data
from torchvision.utils import save_image

from torchdr import DR2, Problem, Term
from torchdr import functions as fn
from torchdr import operators as op


def robust_pca(m, weight=0.03):
    """‖L‖* + weight·‖S‖₁ + ½‖L + S − M‖², and a start for L and S."""
    fit = Term(fn.SquaredL2(), [op.Identity(), op.Identity()], offset=m)
    return Problem([fn.NuclearNorm(), fn.L1(weight)], [fit]), (0 * m, 0 * m)


if __name__ == "__main__":
    still = torch.tensor(data.camera()[::16, ::16]) / 255
    frames = still.repeat(28, 1, 1)
    for t in range(28):
        frames[t, 16:21, t : t + 5] = 1

    # Each frame is a row of the matrix.
    background, moving = (x.view_as(frames) for x in DR2()(*robust_pca(frames.view(1, 28, -1))).x)

    for name, x in (("the frames", frames), ("the background", background)):
        print(f"Error of {name}: {(x - still).square().mean().sqrt():.3f}")
    save_image(torch.stack([frames[9], background[9], moving[9].abs()])[:, None], "robust_pca.png")
