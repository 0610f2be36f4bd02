"""The models of `deblur`. Each states a problem, or calls a network."""

from torchdr.core import old_paths

old_paths.forward(__name__)
