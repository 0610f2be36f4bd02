"""A CPU step as a fixed list of kernels on fixed memory.

Views, checks and allocations take longer than the arithmetic of a small step, so a step is run
once, eagerly or compiled, and the kernels that it called are then repeated without them.
"""
