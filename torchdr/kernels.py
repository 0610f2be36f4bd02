"""Blur kernels that sum to 1."""

from torchdr.imaging.kernels import disk, gaussian, motion, shake

__all__ = ["disk", "gaussian", "motion", "shake"]
