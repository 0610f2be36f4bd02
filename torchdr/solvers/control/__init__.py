"""What steers a solve: step sizes, residuals, stopping and diagnosis."""

from torchdr.core import old_paths

old_paths.forward(__name__)
