"""Run the examples of the manual's gallery, draw their pictures, and write their times.

python examples/draw_gallery.py docs/gallery.md
"""

import re
import sys
import time
from pathlib import Path

import torch
from torch.nn.functional import interpolate
from torchvision.transforms.functional import to_pil_image
from torchvision.utils import make_grid

SIDE = 320
# A block of code, and the picture and the time that may follow it.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n!\[[^]]*\]\((\S+)\) ([\d.]+) s)?", re.DOTALL)


def panel(image: torch.Tensor) -> torch.Tensor:
    image = (image.abs() if image.is_complex() else image).detach()
    mode = "bicubic" if SIDE % image.shape[-1] else "nearest"
    return interpolate(image, SIDE, mode=mode)[0].expand(3, -1, -1).clamp(0, 1)


def redrawn(example: re.Match[str]) -> str:
    code, file, _ = example.groups()
    started = time.perf_counter()
    exec(code, names)
    seconds = time.perf_counter() - started
    if not file:
        return example[0]
    (path := page.parent / file).parent.mkdir(exist_ok=True)
    both = make_grid([panel(names["b"]), panel(names["x"])], padding=2, pad_value=1)
    to_pil_image(both).save(path, quality=75)
    print(f"{file}: {seconds:.2f} s")
    return f"{example.string[example.start() : example.start(3)]}{seconds:.2f} s"


page, names = Path(sys.argv[1]), {"__name__": "gallery"}
page.write_text(EXAMPLE.sub(redrawn, page.read_text(encoding="utf-8")), encoding="utf-8")
