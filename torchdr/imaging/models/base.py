"""What a model of `deblur` is given, and what it must provide."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor, nn

from torchdr.core.checks import check_count
from torchdr.imaging.measure.scene import Scene


class Task(NamedTuple):
    """A batch of images, volumes or tiles to restore. `kernel` is (B or 1, C or 1, ...)."""

    observed: Tensor
    kernel: Tensor
    scene: Scene
    weight: Tensor | None
    iterations: int
    fused: bool | str | None
    is_blown: bool = False
    """Whether highlights were clipped, so that the scene may be far brighter than white."""
    gains: tuple[float, ...] = (1, 1)
    """For each dimension, the finest spacing of the pixels over its own."""

    def select(self, samples: slice | Tensor) -> "Task":
        return self._replace(
            observed=self.observed[samples],
            kernel=self.kernel[samples] if len(self.kernel) > 1 else self.kernel,
            scene=self.scene.select(samples),
            weight=None if self.weight is None else self.weight[samples],
        )


class Model:
    photons: ClassVar[bool] = False
    minds_outliers: ClassVar[bool] = True
    """Whether stuck pixels must be mended first."""
    iterations: int
    volume_iterations: ClassVar[int | None] = None
    """The default for volumes, if the model applies to them."""
    blown_iterations: int | None = None
    """How many iterations recover blown highlights, if the model can."""

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        """Why the model may not suit an image. Raises if it cannot."""
        if noise > (span := brightest - darkest) > 0:
            return f"noise is {noise:g}, but the image spans {span:g}; give it in the same units"
        return None

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor | None:
        raise NotImplementedError

    def solve(self, task: Task) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network, and the noise, in levels of 255, that it is trained for."""

    layers: int = 8
    width: int = 32
    coarse_width: int = 48
    noise: tuple[float, float] = (0.5, 12.0)

    def __post_init__(self) -> None:
        for name in ("layers", "width", "coarse_width"):
            check_count(name, getattr(self, name))


class Network(nn.Module):
    """A trained model, as a checkpoint holds it."""

    format_version: ClassVar[int]
    architecture: Architecture
    recovers_highlights: ClassVar[bool] = False

    def restore(self, task: Task) -> Tensor:
        raise NotImplementedError
