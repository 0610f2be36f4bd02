"""Estimating a blur from the blurred image alone."""
