"""Networks that stand in for proxes."""
