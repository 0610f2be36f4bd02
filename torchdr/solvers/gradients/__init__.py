"""Differentiating a solve: through its steps, or at its fixed point."""
