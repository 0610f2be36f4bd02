"""Deblurring datasets: folders of files, and torchvision pipelines."""

from torchdr.batch.job import Summary, deblur_files
from torchdr.batch.transform import Deblur

__all__ = ["Deblur", "Summary", "deblur_files"]
