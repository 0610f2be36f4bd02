"""What only old pickles, checkpoints and imports need."""
