"""Blur kernels that sum to 1, and grids of them."""

from torchdr.imaging.kernels import disk, gaussian, motion, shake
from torchdr.imaging.optics import microscope
from torchdr.imaging.points import from_points
from torchdr.operators.grid import Grid

__all__ = ["Grid", "disk", "from_points", "gaussian", "microscope", "motion", "shake"]
