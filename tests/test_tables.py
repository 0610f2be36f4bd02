import torch

from torchdr.core.tables import tabulated


def test_small_tables_are_made_once_and_the_memory_that_they_hold_is_bounded():
    zeros, like = tabulated(lambda like, size: like.new_zeros(size)), torch.ones(1)
    first, second = zeros(like, 1), zeros(like, 2)
    assert (zeros(like, 1) is first, zeros(like, 2) is second) == (True, True)
    assert zeros(like.double(), 1).dtype == torch.float64
    assert zeros(like, 2**21) is not zeros(like, 2**21)
    for size in range(3, 100):
        zeros(like, size)
    assert zeros(like, 1) is not first
