"""The names of what `deblur` may guess about an image, by which each can be turned off."""

from collections.abc import Collection

Guesses = bool | Collection[str]

NAMES = ("background", "channels", "highlights", "jpeg", "offset", "padding", "stuck", "white")
ALL = frozenset(NAMES)
CHANGING_DATA = ("background", "padding", "stuck", "white")
"""These change or cut off what was measured, so `deblur` warns of them."""


def allowed(guesses: Guesses) -> frozenset[str]:
    if isinstance(guesses, bool):
        return ALL if guesses else frozenset()
    if not isinstance(guesses, Collection):
        raise TypeError(f"guesses must be True, False or a set of names, not {guesses!r}")
    names = frozenset([guesses] if isinstance(guesses, str) else guesses)
    if unknown := sorted(map(repr, names - ALL)):
        raise ValueError(f"there is no guess named {unknown[0]}; they are {', '.join(NAMES)}")
    return names
