"""The models of `deblur`. Each states a problem, or calls a network."""
