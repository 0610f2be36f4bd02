"""Random crops of sharp images, varied so that a few dozen images go a long way."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms import v2

from torchdr.files.images import find_images, read_image
from torchdr.training.config import Images
from torchdr.training.draws import chance, choice, log_uniform, uniform

_VALIDATION_SIDE = 192
_MOST_VALIDATION_IMAGES = 16
_MOST_BYTES = 3 * 2**27


class Photographs:
    def __init__(self, data: Images) -> None:
        self.crop, self.augment, self.drawn = data.crop, data.augment, data.drawn
        self.validation_paths = _images_in(data.validation)[:_MOST_VALIDATION_IMAGES]
        self.folders = [_images_in(folder) for folder in data.folders]
        self.decoded: dict[Path, Tensor] = {}
        self.flip = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def read(self, path: Path) -> Tensor:
        """In bytes if that loses nothing. Those that were used last stay decoded."""
        if (image := self.decoded.pop(path, None)) is None:
            levels = (255 * (image := _read(path, self.augment))).round().byte()
            image = levels if torch.equal(_unit(levels), image) else image
        self.decoded[path] = image
        while sum(each.untyped_storage().nbytes() for each in self.decoded.values()) > _MOST_BYTES:
            del self.decoded[next(iter(self.decoded))]
        return image

    def patch(self, in_colour: bool) -> Tensor:
        """(1 or 3, crop, crop): the busier of two random crops, as a blank one teaches little."""
        image = self.read(choice(choice(self.folders)))
        if not self.augment:
            patch: Tensor = _unit(v2.RandomCrop(self.crop, pad_if_needed=True)(image))
            return patch if in_colour else patch.mean(0, keepdim=True)
        side = min(round(self.crop / min(uniform(0.4, 1.2), 1)), *image.shape[-2:])
        patch = max(
            (_unit(v2.RandomCrop(side)(image)) for _ in range(2)), key=lambda p: p.diff().std()
        )
        patch = self.flip(v2.Resize(self.crop)(patch))[torch.randperm(3)]
        if not in_colour:
            mix = torch.rand(3).square() + 1e-3
            patch = torch.einsum("c,chw->hw", mix / mix.sum(), patch)[None]
        patch = patch.mT if chance(0.5) else patch
        patch = 1 - patch if chance(0.2) else patch
        return patch.clamp(0, 1) ** log_uniform(0.7, 1.4) * uniform(0.8, 1)

    def scene(self, kind: str) -> Tensor:
        """A "grey", "colour" or "complex" patch. Some have shapes drawn over them."""
        patch = self.patch(kind == "colour")
        patch = _with_shapes(patch) if self.drawn and chance(self.drawn) else patch
        if kind != "complex":
            return patch
        phase = smooth_phase(patch.shape[1:])
        # The phase of tissue has edges of its own.
        phase = phase + uniform(0, 1.5) * self.patch(False) if chance(0.25) else phase
        return torch.polar(patch, phase.expand_as(patch))

    def validation(self, in_colour: bool = False, side: int = _VALIDATION_SIDE) -> list[Tensor]:
        """The middle of each validation image."""
        images = (_read(path, self.augment) for path in self.validation_paths)
        images = (each if in_colour else each.mean(0, keepdim=True) for each in images)
        resize = v2.Resize(2 * side) if self.augment else v2.Identity()
        return [v2.CenterCrop(side)(resize(each)) for each in images]


def _with_shapes(patch: Tensor) -> Tensor:
    """Adds what photographs have little of: flat ellipses, stripes, and a scan's black surround."""
    line = torch.arange(side := patch.shape[-1])

    def ellipse(radius: float, spread: float) -> tuple[Tensor, Tensor, Tensor]:
        down, across = (line - side * uniform(0.5 - spread, 0.5 + spread) for _ in range(2))
        angle, aspect = uniform(0, math.pi), log_uniform(1, 1 + 5 * spread)
        u = math.cos(angle) * across + math.sin(angle) * down[:, None]
        v = math.cos(angle) * down[:, None] - math.sin(angle) * across
        depth = radius - (u / aspect).hypot(v * aspect)
        return (depth / aspect * log_uniform(0.7, 3) + 0.5).clamp(0, 1), u, v

    has_stripes = chance(0.5)
    for _ in range(round(uniform(2, 9))):
        inside, u, v = ellipse(side * log_uniform(0.12 if has_stripes else 0.02, 0.4), 0.5)
        if has_stripes:
            bent = u + uniform(-1, 1) * v.square() / side + uniform(-0.3, 0.3) * u.square() / side
            waves = (log_uniform(0.5, 2.4) * bent).sin()
            patch = patch * (1 + inside * log_uniform(0.05, 0.5) * waves)
        else:
            patch = patch.lerp(torch.rand(len(patch), 1, 1), inside)
    if not has_stripes and chance(0.6):
        patch = patch * ellipse(side * uniform(0.3, 0.55), 0.1)[0]
    return patch.clamp(0, 1)


def smooth_phase(size: Sequence[int]) -> Tensor:
    nodes = round(uniform(2, 7))
    swing = log_uniform(0.1, 2) if chance(0.7) else 0
    field = interpolate(torch.randn(1, 1, nodes, nodes), tuple(size), mode="bicubic")[0]
    return uniform(-math.pi, math.pi) + swing * field


def _images_in(folder: str) -> list[Path]:
    if not Path(folder).is_dir():
        raise ValueError(f"the folder {folder!r} does not exist")
    if not (paths := find_images(Path(folder))):
        raise ValueError(f"the folder {folder!r} holds no images")
    return paths


def _unit(image: Tensor) -> Tensor:
    return image if image.is_floating_point() else image / 255


def _read(path: Path, stretches: bool) -> Tensor:
    """(3, H, W)."""
    picture = read_image(path)[0]
    image = picture.unit_range() if stretches else picture.tensor().float()
    if not image.isfinite().all():
        raise ValueError(f"{path} has NaN or infinite pixels, so nothing can be learned from it")
    return image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)
