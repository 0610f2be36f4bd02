"""Which of a file's arrays are images. The others, such as labels and tables, are only copied."""

import fnmatch
import re
from collections.abc import Collection, Sequence

# The whole name, but for numbers and separators. "image_mask" and "depth_image" are no images.
_IMAGE = re.compile(r"(data)?(raw|images?|imgs?|im|sci|science|frames)+(data)?")
_PREVIEW = re.compile(r"(thumb|thumbnail|preview|quicklook)s?")
_MOST_NAMED = 8


def images_among(
    candidates: Sequence[str],
    marked: Collection[str],
    patterns: Sequence[str] | None,
    has_others: bool = False,
) -> list[str]:
    """Those that `patterns` name; else those so named, else those `marked`, else the only one.

    Names come before marks, since tools mark an image's labels as they mark the image. With
    `has_others`, there are more candidates than could be listed.
    """
    if patterns:
        return [name for name in candidates if matches(name, patterns)]
    candidates = [name for name in candidates if not is_preview(name)]
    if known := list(filter(is_named_image, candidates)) or [a for a in candidates if a in marked]:
        return known
    if len(candidates) > 1 or (candidates and has_others):
        raise unknown_images(candidates)
    return candidates


def unknown_images(candidates: Sequence[str]) -> ValueError:
    return ValueError(
        f"it does not say which of these are images: {listed(candidates)}; name them with --arrays"
    )


def matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatch.fnmatchcase(name, each.strip("/")) for each in patterns)


def is_named_image(name: str) -> bool:
    return bool(_IMAGE.fullmatch("".join(_words(name.rpartition("/")[2]))))


def is_preview(name: str) -> bool:
    """A copy of such an array would show the input in the result."""
    return any(map(_PREVIEW.fullmatch, _words(name)))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def notes_on(copied: Sequence[str], dropped: Sequence[str] = ()) -> list[str]:
    kinds = {
        "copied, and not taken for images": copied,
        "dropped as previews of the input": dropped,
    }
    return [f"{what}: {listed(names)}" for what, names in kinds.items() if names]


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
