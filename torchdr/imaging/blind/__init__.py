"""Estimating a blur from the blurred image alone."""

from torchdr.core import old_paths

old_paths.forward(__name__)
