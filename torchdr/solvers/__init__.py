"""The primal-dual methods, the loop that runs them, and their unrolled form."""
