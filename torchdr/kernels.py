"""Blur kernels that sum to 1, and grids of them."""

from torchdr.imaging.kernels import disk, gaussian, motion, shake
from torchdr.operators.grid import Grid

__all__ = ["Grid", "disk", "gaussian", "motion", "shake"]
