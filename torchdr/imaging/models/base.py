"""What a model of `deblur` is given, and what it must provide."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor, nn

from torchdr.core.checks import check_count
from torchdr.imaging.measure.scene import Scene
from torchdr.operators._borders import margins


class Task(NamedTuple):
    """A batch of images, volumes or tiles to restore. `kernel` is (B or 1, C or 1, ...)."""

    observed: Tensor
    kernel: Tensor
    scene: Scene
    weight: Tensor | None
    iterations: int
    """0 leaves them to the model."""
    fused: bool | str | None
    is_blown: bool = False
    """Whether highlights were clipped, so that the scene may be far brighter than white."""
    gains: tuple[float, ...] = (1, 1)
    """For each dimension, the finest spacing of the pixels over its own."""
    seen: Tensor | None = None
    """(B, C or 1, ...): which pixels were measured. The others have been filled in smoothly."""

    @property
    def margins(self) -> list[int]:
        """How far light comes from beyond each side, in the order that `pad` takes."""
        return [each for taps in self.kernel.shape[:1:-1] for each in margins(taps)]

    def cropped(self, window: tuple[slice, ...]) -> "Task":
        seen = None if self.seen is None else self.seen[window]
        return self._replace(observed=self.observed[window].contiguous(), seen=seen)

    def select(self, samples: slice | Tensor) -> "Task":
        return self._replace(
            observed=self.observed[samples],
            kernel=self.kernel[samples] if len(self.kernel) > 1 else self.kernel,
            scene=self.scene.select(samples),
            weight=None if self.weight is None else self.weight[samples],
            seen=None if self.seen is None else self.seen[samples],
        )


class Model:
    photons: ClassVar[bool] = False
    minds_outliers: ClassVar[bool] = True
    """Whether stuck pixels must be mended first."""
    iterations: int
    volume_iterations: ClassVar[int | None] = None
    """The default for volumes, if the model applies to them."""
    masked_iterations: ClassVar[int] = 0
    """The fewest for an image with unseen pixels, whose values the steps must find too."""
    blown_iterations: int | None = None
    """How many iterations recover blown highlights, if the model can."""

    def iterations_for(self, task: Task) -> int:
        if task.is_blown and self.blown_iterations:
            return self.blown_iterations
        usual = self.iterations if len(task.gains) == 2 else self.volume_iterations or 0
        return usual if task.seen is None else max(usual, self.masked_iterations)

    def caution(self, darkest: float, brightest: float, noise: float) -> str | None:
        """Why the model may not suit an image. Raises if it cannot."""
        if noise > (span := brightest - darkest) > 0:
            return f"noise is {noise:g}, but the image spans {span:g}; give it in the same units"
        return None

    def weight(self, scene: Scene, channels: int, dims: int = 2) -> Tensor | None:
        raise NotImplementedError

    def solve(self, task: Task) -> Tensor:
        """The scene in the frame, or with the task's `margins` if the model solves for those."""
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
