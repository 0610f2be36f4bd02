"""What only checkpoints of format 1 need."""
