"""The ways to run a method's step: tensor ops, compiled, or on a backend."""
