"""Which of a file's arrays are images. The others, such as flags and tables, are only copied."""

import re
from collections.abc import Collection, Sequence

_IMAGES = re.compile(r"sci|science|ima?ge?s?|flux|intensity|raw|data|volumes?|stacks?|frames?")
_PREVIEWS = re.compile(r"(thumb|thumbnail|preview|quicklook)s?")
_MOST_NAMED = 8
_OTHERS = re.compile(
    r"(err|error|dq|flag|mask|var|variance|ivar|uncert|uncertainty|sigma|rms|wht|weight|con|ctx|"
    r"exp|exposure|area|wave|wavelength|psf|kernel|label|seg|segmentation|gt|annotation|index|"
    r"table|matrix|coord|coordinate|position|bias|lut|wcsdvarr|d2imarr|sipwcs)s?"
)


def images_among(names: Sequence[str], marked: Collection[int] = ()) -> list[int]:
    """The places of the images, among arrays that could all be one by their shapes and types.

    A name that says otherwise rules an array out. If some of the rest are `marked` as images, or
    named so, only those count.
    """
    possible = [i for i, name in enumerate(names) if not is_ruled_out(name)]
    known = [i for i in possible if i in marked or any(map(_IMAGES.fullmatch, _words(names[i])))]
    return known or possible


def is_ruled_out(name: str) -> bool:
    return is_preview(name) or any(map(_OTHERS.fullmatch, _words(name)))


def is_preview(name: str) -> bool:
    """A copy of such an array would show the input in the result."""
    return any(map(_PREVIEWS.fullmatch, _words(name)))


def _words(name: str) -> list[str]:
    return re.findall(r"d2imarr|[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def notes_on(copied: Sequence[str], dropped: Sequence[str] = ()) -> list[str]:
    kinds = {
        "copied, and not taken for images": copied,
        "dropped as previews of the input": dropped,
    }
    return [f"{what}: {listed(names)}" for what, names in kinds.items() if names]


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
