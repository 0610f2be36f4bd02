"""The volumes in a file's pages: one for each channel, time and series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchdr.files.picture import Picture, Series

_UNKNOWN = "QI"


class Volume(NamedTuple):
    voxels: np.ndarray
    """(D, H, W). Writing to it changes the pages."""
    channel: int
    channels: int
    series: Series
    nodata: float | None

    @property
    def picture(self) -> Picture:
        """The slices as the bands of one picture, which converts them to a tensor and back."""
        return Picture(np.moveaxis(self.voxels, 0, 2), "bands", nodata=self.nodata)


def check_axes(axes: str) -> None:
    letters = axes.upper()
    if not (letters.isalpha() and all(letters.count(each) == 1 for each in "ZYX")):
        raise ValueError(
            f"axes must name each dimension by a letter, with one each of Z, Y and X, as in "
            f"'TZCYX', not {axes!r}"
        )


def find_volumes(pictures: list[Picture], axes: str | None = None) -> list[Volume]:
    """`axes` overrides the file's own. The `pictures` are replaced by views of the volumes."""
    if not all(each.series for each in pictures):
        raise ValueError("it holds no whole stack of slices, so a 3-D PSF does not apply")
    volumes = []
    for series in dict.fromkeys(each.series for each in pictures if each.series):
        shape, letters = _layout(series, axes)
        pages = [pictures[index].samples for index in series.pages]
        stored = np.stack([np.moveaxis(page, 2, 0) for page in pages] if series.planar else pages)
        stored = np.ascontiguousarray(stored)
        for index, page in zip(series.pages, stored, strict=True):
            samples = np.moveaxis(page, 0, 2) if series.planar else page
            pictures[index] = replace(pictures[index], samples=samples)

        array = stored.reshape(shape)
        if "S" in letters and (alpha := pictures[series.pages[0]].alpha):
            array = array[(slice(None),) * letters.index("S") + (slice(-alpha),)]
        ranks = {"C": 1, "S": 2, "Z": 3, "Y": 4, "X": 5}
        array = array.transpose(np.argsort([ranks.get(each, 0) for each in letters], kind="stable"))
        channels = int(np.prod(array.shape[sum(each not in ranks for each in letters) : -3]))
        volumes += [
            Volume(
                array[index], count % channels, channels, series, pictures[series.pages[0]].nodata
            )
            for count, index in enumerate(np.ndindex(array.shape[:-3]))
        ]
    return volumes


def squeezed(series: Series) -> tuple[tuple[int, ...], str]:
    """The shape and the axes, without those of length 1."""
    pairs = [p for p in zip(series.shape, series.axes, strict=True) if p[0] > 1 or p[1] in "YX"]
    return tuple(size for size, _ in pairs), "".join(letter for _, letter in pairs)


def _layout(series: Series, given: str | None) -> tuple[tuple[int, ...], str]:
    shape, axes = squeezed(series)
    if given:
        for each in (series.shape, shape):
            if len(given) == len(each):
                return each, given.upper()
        raise ValueError(f"--axes {given} does not fit its array, which has shape {shape}")
    unknown = [index for index, letter in enumerate(axes) if letter in _UNKNOWN]
    if "Z" not in axes and len(unknown) == 1:
        axes = f"{axes[: unknown[0]]}Z{axes[unknown[0] + 1 :]}"
    if all(axes.count(each) == 1 for each in "ZYX"):
        return shape, axes
    if len(shape) < 3:
        raise ValueError("it is a single image, so a 3-D PSF does not apply")
    example = "ZYX" if len(shape) == 3 else "TZCYX"[-len(shape) :]
    raise ValueError(
        f"its array has shape {shape} and axes {axes}, which does not say where z is; "
        f"name the axes, as in --axes {example}"
    )
