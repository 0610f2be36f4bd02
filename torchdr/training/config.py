"""The settings of a training run, as the sections of its TOML file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from torchdr.files.configs import Schema, read_config
from torchdr.imaging.models.base import Architecture

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
KernelSide = Annotated[int, Field(ge=3)]
KernelKind = Literal["shake", "gaussian", "disk", "motion"]


class Data(Schema):
    """Each entry of `folders` and of `kernels` is drawn equally often; repeat one to favour it."""

    folders: Annotated[list[str], Field(min_length=1)]
    validation: str
    crop: Annotated[int, Field(ge=16)] = 96
    kernels: Annotated[list[KernelKind], Field(min_length=1)] = ["shake", "gaussian", "disk"]
    kernel_size: Annotated[list[KernelSide], Field(min_length=2, max_length=2)] = [9, 31]
    noise: Annotated[list[Positive], Field(min_length=2, max_length=2)] = [0.5, 12.0]
    inexact: Fraction = 0.3
    """The share of samples whose kernel is slightly wrong, as a measured or estimated one is."""
    colour: Fraction = 0.2
    highlights: Fraction = 0.1
    jpeg: Fraction = 0.07
    stuck_pixels: Fraction = 0.03
    photons: Fraction = 0.05

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for name in ("kernel_size", "noise"):
            if getattr(self, name) != sorted(getattr(self, name)):
                raise ValueError(f"{name} must be [smallest, largest]")
        if self.crop < self.kernel_size[1] + 8:
            raise ValueError("crop must exceed the largest kernel_size by at least 8")
        return self


class Network(Schema):
    layers: Count = Architecture.layers
    width: Count = Architecture.width
    coarse_width: Count = Architecture.coarse_width


class Optimiser(Schema):
    learning_rate: Positive = 2e-3
    filter_learning_rate: Positive = 4e-3
    weight_decay: Annotated[float, Field(ge=0)] = 0.02
    warmup: Annotated[int, Field(ge=0)] = 50
    decay: Fraction = 0.6
    """The last share of the steps, over which the rates fall to zero."""


class TrainConfig(Schema):
    """`batch` is the global batch, which the processes of a `torchrun` job share."""

    output: str
    data: Data
    network: Network = Network()
    optimiser: Optimiser = Optimiser()
    steps: Count = 1000
    batch: Count = 8
    seed: Annotated[int, Field(ge=0)] = 0
    validate_every: Count = 200
    device: str = "auto"

    @property
    def architecture(self) -> Architecture:
        return Architecture(
            **self.network.model_dump(), noise=(self.data.noise[0], self.data.noise[1])
        )

    def recipe(self) -> dict[str, object]:
        """The settings that a resumed run must share with its checkpoint."""
        return self.model_dump(exclude={"output", "steps", "validate_every", "device"})

    def differences(self, recipe: dict[str, Any]) -> list[str]:
        """Where a stored recipe differs. A key that it lacks has its default."""
        stored = TrainConfig.model_validate(recipe | {"output": self.output}).recipe()
        return [key for key, value in self.recipe().items() if stored[key] != value]


def read_train_config(path: Path) -> TrainConfig:
    return read_config(path, TrainConfig)
