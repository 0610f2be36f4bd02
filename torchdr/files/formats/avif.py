"""AVIF, which is only read. Pillow finds its metadata, and imagecodecs keeps more than 8 bits."""

from pathlib import Path

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin

from torchdr.files.formats.pillow import described
from torchdr.files.formats.png import colour_codes
from torchdr.files.picture import Picture


def shapes(kind: str, path: Path) -> list[tuple[int, int, int]]:
    with AvifImagePlugin.AvifImageFile(path) as image:
        return [(image.height, image.width, len(image.getbands()))]


def decode(kind: str, path: Path) -> list[Picture]:
    with AvifImagePlugin.AvifImageFile(path) as image:
        if image.is_animated:
            raise ValueError("it is an animation; save its frames as separate images")
        levels, info = np.asarray(image), image.info
    deep = imagecodecs.avif_decode(content := path.read_bytes())
    # Neither library tells the colours either, which follow this mark.
    codes = content.partition(b"colrnclx")[2][1:4:2]
    native = colour_codes(*codes) if len(codes) == 2 and not info.get("icc_profile") else None
    if deep.dtype == np.uint16:
        # Neither library tells the depth, but Pillow's 8 bits of the same image show it.
        white = min((1023, 4095), key=lambda top: abs(deep.max() / top - levels.max() / 255))
        levels = np.rint(deep * (65535 / white)).astype(np.uint16)
    return [described(Picture.of(levels, native=native), info)]
