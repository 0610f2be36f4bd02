"""The settings of a training run, as the sections of its TOML file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from torchdr.files.configs import Schema, read_toml, validated
from torchdr.imaging.models.base import Architecture


def _rising(ends: list[float]) -> list[float]:
    if ends != sorted(ends):
        raise ValueError("it must be [smallest, largest]")
    return ends


_TWO = Field(min_length=2, max_length=2)
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
KernelSide = Annotated[int, Field(ge=3)]
KernelKind = Literal["shake", "gaussian", "disk", "motion"]
ImageKind = Literal["grey", "colour", "complex"]
NoiseRange = Annotated[list[Positive], _TWO, AfterValidator(_rising)]


class Images(Schema):
    """Each entry of a list of choices is drawn equally often; repeat one to favour it."""

    folders: Annotated[list[str], Field(min_length=1)]
    validation: str
    crop: Annotated[int, Field(ge=16)] = 96
    augment: bool = True
    """Whether crops are shrunk, flipped, inverted and given other tones and colours."""
    drawn: Fraction = 0.0
    """The share of samples with ellipses, stripes or a black surround drawn over them."""


class NoisyData(Images):
    images: Annotated[list[ImageKind], Field(min_length=1)] = ["grey"]
    noise: NoiseRange = [1.5, 70.0]
    smoothed: Fraction = 0.1
    """The share of real samples whose noise is slightly smoothed, as a camera's is."""


class MeasuredData(Images):
    operators: Annotated[list[str], Field(min_length=1)]
    """Names from `measurements.BUILT_IN`, or "file.py:function"."""
    images: Annotated[list[ImageKind], Field(min_length=1)] = ["grey"]
    noise: NoiseRange = [0.3, 40.0]
    estimated: Fraction = 0.5
    """The share of batches in which the network must estimate the noise."""


class Camera(Schema):
    kernels: Annotated[list[KernelKind], Field(min_length=1)] = ["shake", "gaussian", "disk"]
    kernel_size: Annotated[list[KernelSide], _TWO, AfterValidator(_rising)] = [9, 31]
    noise: NoiseRange = [0.5, 12.0]
    inexact: Fraction = 0.3
    """The share of samples whose kernel is slightly wrong, as a measured or estimated one is."""
    colour: Fraction = 0.2
    highlights: Fraction = 0.1
    jpeg: Fraction = 0.07
    stuck_pixels: Fraction = 0.03
    photons: Fraction = 0.05
    estimated: Fraction = 1.0
    """The share of the samples with an exact kernel whose noise is estimated, and not given."""


class Data(Images, Camera):
    @model_validator(mode="after")
    def _check_crop(self) -> Self:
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


class Run(Schema):
    """`batch` is the global batch, which the processes of a `torchrun` job share."""

    output: str
    optimiser: Optimiser = Optimiser()
    steps: Count = 1000
    batch: Count = 8
    seed: Annotated[int, Field(ge=0)] = 0
    validate_every: Count = 200
    device: str = "auto"
    mixed_precision: bool = False
    """Whether the steps of training multiply in bfloat16. Weights and validation stay float32."""

    def recipe(self) -> dict[str, object]:
        """The settings that a resumed run must share with its checkpoint."""
        return self.model_dump(
            exclude={"output", "steps", "validate_every", "device", "mixed_precision"}
        )

    def differences(self, recipe: dict[str, Any]) -> list[str]:
        """Where a stored recipe differs. A key that it lacks has its default."""
        if recipe.get("kind", "deblurring") != self.recipe().get("kind", "deblurring"):
            return ["kind"]
        stored = self.model_validate(recipe | {"output": self.output}).recipe()
        return [key for key, value in self.recipe().items() if stored[key] != value]


class TrainConfig(Run):
    """A deblurring model with a small prior of its own in each layer."""

    kind: Literal["deblurring"] = "deblurring"
    data: Data
    network: Network = Network()

    @property
    def architecture(self) -> Architecture:
        return Architecture(
            **self.network.model_dump(), noise=(self.data.noise[0], self.data.noise[1])
        )


class Width(Schema):
    width: Count = 16


class DenoiserConfig(Run):
    """The prior of a reconstruction network, trained by itself."""

    kind: Literal["denoiser"]
    data: NoisyData
    network: Width = Width()


class Reconstruction(Schema):
    start: str | None = None
    """The word "pretrained", or the file of a denoiser or of a reconstruction network."""
    width: Count | None = None
    layers: Count | None = None
    checkpoint: bool = False


class PhotographLayers(Camera):
    layers: Count = 5
    share: Fraction = 0.5


class GentleOptimiser(Optimiser):
    """With rates that do not undo what the start has learned."""

    learning_rate: Positive = 2e-4
    filter_learning_rate: Positive = 5e-4


class ReconstructionConfig(Run):
    """With `photographs`, that share of the steps trains layers for `deblur` on the same prior."""

    kind: Literal["reconstruction"]
    data: MeasuredData
    network: Reconstruction = Reconstruction()
    photographs: PhotographLayers | None = None
    optimiser: GentleOptimiser = GentleOptimiser()

    def recipe(self) -> dict[str, object]:
        # Checkpointed layers change the memory, and not the result.
        return super().recipe() | {"network": self.network.model_dump(exclude={"checkpoint"})}


Config = TrainConfig | DenoiserConfig | ReconstructionConfig
_KINDS: dict[str, type[Config]] = {
    "deblurring": TrainConfig,
    "denoiser": DenoiserConfig,
    "reconstruction": ReconstructionConfig,
}


def read_train_config(path: Path) -> Config:
    values = read_toml(path)
    kind = values.get("kind", "deblurring")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"{path}: 'kind' is {kind!r}, but must be one of {', '.join(_KINDS)}")
    try:
        config: Config = validated(values, _KINDS[kind], f"{path}: ")
    except ValueError as error:
        if fitting := next((each for each in _KINDS if _fits(values, each)), None):
            raise ValueError(f'{error}. These settings need kind = "{fitting}"') from None
        raise
    return config


def _fits(values: dict[str, Any], kind: str) -> bool:
    try:
        validated(values | {"kind": kind}, _KINDS[kind])
    except ValueError:
        return False
    return True
