"""Training and evaluating the learned model."""
