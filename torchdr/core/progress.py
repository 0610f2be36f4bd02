"""Telling a caller how far some work has got."""

from collections.abc import Callable

Advance = Callable[[float], object]
"""It is told each share of the work that gets done."""


def unwatched(done: float) -> None:
    pass


def share_of(advance: Advance, share: float) -> Advance:
    return lambda done: advance(done * share)
