"""Deblurring as a task: kernels, noise levels, models, tiles and metrics."""
