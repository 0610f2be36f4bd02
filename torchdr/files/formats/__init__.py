"""One module for each family of formats, each with `shapes`, `decode` and `encode`."""
