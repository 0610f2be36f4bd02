"""The ways to run a method's step: tensor ops, compiled, or on a backend."""

from torchdr.core import old_paths

old_paths.forward(__name__)
