"""Batches, checks, the module base and small linear algebra."""
