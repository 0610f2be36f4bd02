"""All that a job knows of what is done to its images."""

from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torchdr.batch.regions import Tiling
from torchdr.files.picture import Colours
from torchdr.files.reports import Record
from torchdr.imaging.chunks import Advance
from torchdr.imaging.measure.scene import Moments


class Layout(NamedTuple):
    """What a file says of one of its images or volumes."""

    sides: tuple[int, ...]
    colours: Colours
    has_white: bool
    channel: int = 0
    channels: int = 1
    """Of how many, if the file keeps its channels in separate planes."""
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    bottom_up: bool | None = None


class Survey(NamedTuple):
    """What is known of an image that is too large to hold."""

    sample: Tensor
    """Patches from all over it, joined along its first side."""
    seen: Tensor | None
    moments: Moments


OnTile = Callable[[Tensor, Tensor | None], tuple[Tensor, Record]]


class Work:
    """What is to be done to one image or volume."""

    kind: Hashable = None
    """Images of one shape and kind are done together."""
    needs_survey = False

    def run(
        self, batch: Sequence["Work"], images: Tensor, seen: Tensor | None, advance: Advance
    ) -> tuple[Tensor, list[Record]]:
        """The results and records of (B, C, ...) images. This is the first one's work."""
        raise NotImplementedError

    def tiling(self) -> Tiling | None:
        """How an image that is read in pieces is to be cut, if it is."""
        return None

    def prepared(self, images: Tensor) -> Tensor:
        """The values that a survey is made of."""
        return images

    def on_tiles(self, survey: Survey | None) -> OnTile:
        raise NotImplementedError


class Recipe:
    """What is to be done to one input."""

    dims = 2
    digest = ""
    """Of what it has beside the job's settings. A rerun compares it."""
    takes_channels_apart = False
    """Whether the channels of a stack come one by one."""
    restores = False
    """Whether a result is like its image. One without any data is then copied."""

    def work_for(self, layout: Layout) -> Work:
        raise NotImplementedError

    def estimate(self, path: Path) -> bytes | None:
        """The kernel that was found, if one was, as the content of such a file."""
        return None


class Processor:
    fingerprint: str
    """A digest of all that decides a result, but for the input and its recipe."""
    files: Sequence[Path] = ()
    """What it reads beside the images, which the job must neither process nor replace."""
    notes: Sequence[str] = ()

    def recipe_for(self, name: Path) -> Recipe:
        raise NotImplementedError
