"""The settings of a job: the keys of its TOML file, its flags and its keyword arguments."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import torch
from pydantic import BeforeValidator, Field, field_validator, model_validator

from torchdr.files.configs import Schema, read_config, validated
from torchdr.files.stacks import check_axes
from torchdr.imaging.guesses import allowed
from torchdr.imaging.light import to_linear
from torchdr.imaging.options import Options

Bound = Annotated[float, Field(allow_inf_nan=True)]
Length = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Patterns = Annotated[
    tuple[str, ...],
    Field(strict=False),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


_OF_THE_JOB = {
    "kernel",
    "save_kernel",
    "dims",
    "format",
    "fused",
    "device",
    "max_pixels",
    "overwrite",
    "exclude",
}
# A setting that has its default is left out of the digest, so that older reports still match.
# These were in it from the first release on.
_ALWAYS_DECIDING = {"model", "noise", "weight", "iterations", "linear", "tile"}


class JobSettings(Schema):
    """What any job has."""

    dims: Literal[2, 3] | None = None
    axes: str | None = None
    arrays: Patterns | None = None
    exclude: Patterns = ()
    format: Literal["png", "tif", "tiff", "webp", "bmp", "npy", "fits", "jpg", "jpeg"] | None = None
    dtype: Literal["float32"] | None = None
    tile: Count | None = None
    device: str = "auto"
    max_pixels: Count | None = None
    overwrite: bool = False

    @model_validator(mode="after")
    def _check_axes(self) -> Self:
        if self.axes is not None:
            check_axes(self.axes)
        if self.dims == 2 and self.axes:
            raise ValueError("axes describe volumes, so they cannot go with dims 2")
        return self

    @property
    def kernel_output(self) -> Path | None:
        """Where estimated kernels are saved."""
        return None

    def digest(self, **more: object) -> str:
        """Of every setting that can change a result, and of `more`."""
        deciding = self.model_dump(exclude=_OF_THE_JOB, exclude_defaults=True)
        deciding |= self.model_dump(include=_ALWAYS_DECIDING) | more
        return hashlib.sha256(json.dumps(deciding, sort_keys=True).encode()).hexdigest()[:16]


class FunctionSettings(JobSettings):
    overlap: Annotated[int, Field(ge=0)] = 0
    version: str | int | float | None = None

    @model_validator(mode="after")
    def _check_tiles(self) -> Self:
        if self.overlap and self.tile is None:
            raise ValueError("overlap is that of tiles, so it needs a tile")
        return self


class Settings(JobSettings):
    """Those of deblurring. A name that `Options` has too is passed on to that."""

    kernel: str | None = None
    save_kernel: str | None = None
    model: str | None = None
    noise: Annotated[float, Field(ge=0)] | None = None
    weight: Annotated[float, Field(ge=0)] | None = None
    iterations: Count | None = None
    bounds: Annotated[tuple[Bound, Bound], Field(strict=False)] | None = None
    spacing: Annotated[tuple[Length, Length, Length], Field(strict=False)] | None = None
    linear: bool = False
    padding: bool = True
    guesses: bool | tuple[str, ...] = True
    varying: bool | None = None
    fused: bool | None = None

    @field_validator("guesses", mode="before")
    @classmethod
    def _sorted(cls, given: Any) -> Any:
        names = given.replace(",", " ").split() if isinstance(given, str) else given
        is_set = isinstance(names, Collection)
        return tuple(sorted(allowed(names))) if is_set else given

    @model_validator(mode="after")
    def _check_volumes(self) -> Self:
        if self.dims == 2 and self.spacing:
            raise ValueError("spacing describes volumes, so it cannot go with dims 2")
        return self

    @property
    def kernel_output(self) -> Path | None:
        return None if self.save_kernel is None else Path(self.save_kernel)

    @property
    def kernel_dims(self) -> int | None:
        """None leaves it to the kernel."""
        return 3 if self.axes or self.spacing else self.dims

    @property
    def options(self) -> Options:
        shared = {each.name for each in fields(Options)} - {"dims", "spacing"}
        options = Options(**self.model_dump(include=shared))
        if self.bounds and self.linear:
            low, high = to_linear(torch.tensor(self.bounds, dtype=torch.float64)).tolist()
            options = replace(options, bounds=(low, high))
        return options if self.padding else options.without("padding")


Kind = TypeVar("Kind", bound=JobSettings)


def settings_from(config: Path | None, overrides: dict[str, Any], kind: type[Kind]) -> Kind:
    """The file's settings, with each override that is not None put in their place."""
    values = read_config(config, kind).model_dump(exclude_unset=True) if config else {}
    for key, value in overrides.items():
        if value is not None or key not in kind.model_fields:
            values[key] = str(value) if isinstance(value, Path) else value
    return validated(values, kind)
