"""Deconvolve a simulated widefield stack of a hollow bead, and draw its x-z slices."""

import torch
from matplotlib.figure import Figure

from torchdr import deblur
from torchdr import operators as op

SPACING = (0.2, 0.1, 0.1)  # Micrometres along z, y and x.


def widefield_psf(depth: int = 21, side: int = 31) -> torch.Tensor:
    """Diffraction at a round pupil, with a phase that grows with the defocus."""
    frequency = torch.fft.fftfreq(96) / 0.22
    radius = frequency[:, None].hypot(frequency)
    defocus = torch.arange(depth)[:, None, None] - depth // 2
    field = torch.fft.ifft2((radius < 1) * (0.9j * defocus * radius**2).exp())
    psf = field.abs().square().roll((side // 2, side // 2), (1, 2))[:, :side, :side]
    return psf / psf.sum()


if __name__ == "__main__":
    torch.manual_seed(0)
    lines = [
        (torch.arange(n) - n / 2) * step for n, step in zip((36, 64, 64), SPACING, strict=True)
    ]
    distance = torch.stack(torch.meshgrid(*lines, indexing="ij")).norm(dim=0)
    bead = 1000 * (-(((distance - 2) / 0.25) ** 2)).exp() + 5
    psf = widefield_psf()
    counts = torch.poisson(op.Blur(psf, dims=3)(bead[None, None])[0, 0])
    restored = deblur(counts, psf, "poisson", dims=3, spacing=SPACING)

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    volumes = {"bead": bead, "counts": counts, "restored": restored}
    for axes, (title, volume) in zip(figure.subplots(1, 3), volumes.items(), strict=True):
        axes.imshow(volume[:, 32], cmap="magma", vmin=0, aspect=SPACING[0] / SPACING[2])
        axes.set(title=title, xlabel="x", ylabel="z")
    figure.savefig("microscope_stack.png")
    errors = [float((each - bead).norm() / bead.norm()) for each in (counts, restored)]
    print(f"relative error: {errors[0]:.2f} in the counts, {errors[1]:.2f} restored")
