"""The operators of CT and MRI."""
