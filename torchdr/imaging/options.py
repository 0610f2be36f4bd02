"""The arguments of `deblur`, and what it found out about an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchdr.core.batch import Scalar, in_precision_of
from torchdr.core.checks import as_nonnegative, as_positive, check_count
from torchdr.core.kernel_slot import check_fused
from torchdr.imaging.measure.scene import KERNEL_ERROR
from torchdr.imaging.models.base import Model
from torchdr.imaging.models.learned import Learned
from torchdr.operators.base import check_dims


@dataclass(frozen=True)
class Options:
    """The arguments of `deblur`, other than the image, the kernel and the model."""

    noise: Scalar | None = None
    weight: Scalar | None = None
    iterations: int | None = None
    bounds: tuple[float, float] | None = None
    tile: int | None = None
    fused: bool | str | None = None
    differentiable: bool = False
    has_white: bool = True
    """Whether 1 may be the top of the range. It means nothing in a file of floats."""
    dims: int = 2
    spacing: Sequence[float] | None = None
    finds_padding: bool = True
    varying: bool | None = None
    """Whether an unknown blur varies. None leaves it to the evidence."""
    kernel_error: float = KERNEL_ERROR
    """The share of the contrast that is added to an estimate of the noise."""
    grid: Tensor | None = None
    """The checked kernels of a blur that varies."""

    @property
    def gains(self) -> tuple[float, ...]:
        spacing = [1.0] * self.dims if self.spacing is None else list(map(float, self.spacing))
        return tuple(min(spacing) / each for each in spacing)

    def for_each(self, images: Tensor) -> list["Options"]:
        """The options of each image of a batch, by itself."""
        noises, weights = (
            [None] * len(images) if each is None else each.unbind()
            for each in (
                per_image(name, getattr(self, name), images) for name in ("noise", "weight")
            )
        )
        return [replace(self, noise=n, weight=w) for n, w in zip(noises, weights, strict=True)]

    def check(self, model: Model) -> None:
        for name in ("iterations", "tile"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.bounds is not None and not (
            len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"bounds must be (lower, upper) with lower < upper, not {self.bounds}")
        check_dims(self.dims)
        check_fused(self.fused)
        if self.dims == 3 and model.volume_iterations is None:
            raise ValueError(
                "a learned model is two-dimensional, and does not apply to volumes; "
                "use the model 'poisson', 'tv' or 'paper'"
            )
        if self.spacing is not None and (
            self.dims != 3 or as_positive("spacing", self.spacing).shape != (3,)
        ):
            raise ValueError("spacing is a voxel's size along (z, y, x), and goes with dims=3")
        if self.differentiable and self.fused:
            raise ValueError(
                f"differentiable=True runs as tensor ops, so it takes no fused={self.fused!r}"
            )
        if isinstance(model, Learned):
            for name in ("weight", "iterations", "fused"):
                if getattr(self, name) is not None and getattr(self, name) is not False:
                    raise ValueError(
                        f"a learned model takes no {name}; a higher noise smooths more"
                    )


class Details(NamedTuple):
    """How one image was restored."""

    noise: float
    weight: float | None
    iterations: int
    caution: str | None
    has_sky: bool = False
    """Whether it shows objects on a sky, whose light is a measurement."""
    unseen: int = 0
    """How many pixels were masked, or taken for padding."""
    notes: tuple[str, ...] = ()
    """What was guessed about the image or its kernel."""


def per_image(name: str, value: Scalar | None, observed: Tensor) -> Tensor | None:
    if value is None:
        return None
    tensor = in_precision_of(observed, as_nonnegative(name, value))
    if tensor.shape not in ((), (1,), observed.shape[:1]):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but must be one number or one for each image"
        )
    return tensor.expand(len(observed))
