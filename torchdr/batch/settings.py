"""The settings of a job: the keys of its TOML file, its flags and its keyword arguments."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import Field, model_validator

from torchdr.api import checkpoint_of
from torchdr.files.configs import Schema, read_config, validated
from torchdr.files.images import MAX_PIXELS
from torchdr.files.volumes import check_axes
from torchdr.imaging.guesses import ALL
from torchdr.imaging.light import to_linear
from torchdr.imaging.options import Options

Bound = Annotated[float, Field(allow_inf_nan=True)]
Length = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]


class Settings(Schema):
    kernel: str | None = None
    save_kernel: str | None = None
    model: str = "tv"
    noise: Annotated[float, Field(ge=0)] | None = None
    weight: Annotated[float, Field(ge=0)] | None = None
    iterations: Count | None = None
    bounds: Annotated[tuple[Bound, Bound], Field(strict=False)] | None = None
    dims: Literal[2, 3] | None = None
    axes: str | None = None
    spacing: Annotated[tuple[Length, Length, Length], Field(strict=False)] | None = None
    linear: bool = False
    padding: bool = True
    varying: bool | None = None
    format: Literal["png", "tif", "tiff", "webp", "bmp", "npy", "fits", "jpg", "jpeg"] | None = None
    tile: Count | None = None
    fused: bool | None = None
    device: str = "auto"
    max_pixels: Count = MAX_PIXELS
    overwrite: bool = False

    @model_validator(mode="after")
    def _check_volumes(self) -> Self:
        if self.axes is not None:
            check_axes(self.axes)
        if self.dims == 2 and (self.axes or self.spacing):
            raise ValueError("axes and spacing describe volumes, so they cannot go with dims 2")
        return self

    @property
    def kernel_dims(self) -> int | None:
        """None leaves it to the kernel."""
        return 3 if self.axes or self.spacing else self.dims

    @property
    def options(self) -> Options:
        bounds = self.bounds
        if bounds and self.linear:
            bounds = tuple(to_linear(torch.tensor(bounds, dtype=torch.float64)).tolist())
        return Options(
            noise=self.noise,
            weight=self.weight,
            iterations=self.iterations,
            bounds=bounds,
            tile=self.tile,
            fused=self.fused,
            guesses=ALL if self.padding else ALL - {"padding"},
            varying=self.varying,
        )

    def fingerprint(self) -> str:
        """A digest of all that decides a result, but for the image and its kernel."""
        deciding = self.model_dump(
            include={"model", "noise", "weight", "iterations", "linear", "tile"}
        )
        # These are left out if not given, so that reports without them still match.
        deciding |= self.model_dump(
            include={"bounds", "axes", "spacing", "varying"}, exclude_none=True
        )
        deciding |= {} if self.padding else {"padding": False}
        if checkpoint := checkpoint_of(self.model):
            deciding["model"] = hashlib.sha256(checkpoint.read_bytes()).hexdigest()
        return hashlib.sha256(json.dumps(deciding, sort_keys=True).encode()).hexdigest()[:16]


def settings_from(config: Path | None, overrides: dict[str, Any]) -> Settings:
    """The file's settings, with each override that is not None put in their place."""
    values = read_config(config, Settings).model_dump() if config else {}
    for key, value in overrides.items():
        if value is not None or key not in Settings.model_fields:
            values[key] = str(value) if isinstance(value, Path) else value
    return validated(values, Settings)
