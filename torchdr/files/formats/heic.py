"""HEIC, through pillow-heif. It is only read, since its encoder loses detail."""

from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.formats import exif, xmp
from torchdr.files.formats.extras import required
from torchdr.files.formats.pillow import described
from torchdr.files.formats.png import colour_codes
from torchdr.files.picture import Picture


def shapes(kind: str, path: Path) -> list[tuple[int, int, int]]:
    file = _opened(path)
    return [(file.size[1], file.size[0], len(file.mode.partition(";")[0]))]


def decode(kind: str, path: Path) -> list[Picture]:
    """The primary image. More than 8 bits are widened to 16."""
    file = _opened(path)
    # The decoder has turned the image upright, so the metadata must not do so again.
    info = file.info | {"exif": exif.cleaned(file.info.get("exif"))[0]}
    info["xmp"] = xmp.cleaned(info.get("xmp"))[0]
    codes = None if info.get("icc_profile") else info.get("nclx_profile")
    native = codes and colour_codes(codes["color_primaries"], codes["transfer_characteristics"])
    picture = Picture.of(
        np.array(file), native=native, premultiplied=bool(file.premultiplied_alpha)
    )
    return [described(picture, info)]


def _opened(path: Path) -> Any:
    return required("pillow_heif", "heic").open_heif(path, convert_hdr_to_8bit=False)
