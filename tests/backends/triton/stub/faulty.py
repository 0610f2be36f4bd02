import triton.language as tl


def move(x, shift):
    """In place, so with a shift a thread reads what another writes."""
    index = tl.arange(0, 128)
    tl.store(x + index, 2 * tl.load(x + index + shift))
