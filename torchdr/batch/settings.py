"""The settings of a job: the keys of its TOML file, its flags and its keyword arguments."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal

import torch
from pydantic import Field

from torchdr.api import checkpoint_of
from torchdr.files.configs import Schema, read_config, validated
from torchdr.files.images import MAX_PIXELS
from torchdr.imaging.light import to_linear
from torchdr.imaging.restore import Options

Bound = Annotated[float, Field(allow_inf_nan=True)]
Count = Annotated[int, Field(ge=1)]


class Settings(Schema):
    kernel: str | None = None
    save_kernel: str | None = None
    model: str = "tv"
    noise: Annotated[float, Field(ge=0)] | None = None
    weight: Annotated[float, Field(ge=0)] | None = None
    iterations: Count | None = None
    bounds: Annotated[tuple[Bound, Bound], Field(strict=False)] | None = None
    linear: bool = False
    format: Literal["png", "tif", "tiff", "webp", "bmp", "npy", "jpg", "jpeg"] | None = None
    tile: Count | None = None
    fused: bool | None = None
    device: str = "auto"
    max_pixels: Count = MAX_PIXELS
    overwrite: bool = False

    @property
    def options(self) -> Options:
        bounds = self.bounds
        if bounds and self.linear:
            bounds = tuple(to_linear(torch.tensor(bounds, dtype=torch.float64)).tolist())
        return Options(self.noise, self.weight, self.iterations, bounds, self.tile, self.fused)

    def fingerprint(self) -> str:
        """A digest of all that decides a result, but for the image and its kernel."""
        deciding = self.model_dump(
            include={"model", "noise", "weight", "iterations", "linear", "tile"}
        )
        if self.bounds:  # Left out otherwise, so that reports without it still match.
            deciding["bounds"] = self.bounds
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
