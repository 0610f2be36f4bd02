"""How the pages of a TIFF file make up arrays, by tifffile's, ImageJ's or OME's metadata."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import PLANARCONFIG, TiffFile, TiffFrame, TiffPage, TiffPageSeries

from torchdr.files.formats import ome
from torchdr.files.picture import MICRONS, Picture, Series


def frame_counts(file: TiffFile) -> dict[int, int]:
    """For each page that stands for a whole truncated stack, how many frames it has."""
    return {s.keyframe.index: s.size // s.keyframe.size for s in file.series if s.is_truncated}


def frames(file: TiffFile, page: TiffPage) -> Iterator[np.ndarray]:
    """Those of a truncated stack, which follow each other with no gap."""
    for number in range(frame_counts(file)[page.index]):
        file.filehandle.seek(page.dataoffsets[0] + number * page.nbytes)
        yield file.filehandle.read_array(
            np.dtype(page.dtype).newbyteorder(file.byteorder), page.size
        )


def with_stated(
    file: TiffFile, places: dict[tuple[int, ...], range], pictures: list[Picture]
) -> list[Picture]:
    """With the pixel's size and the white that a microscope's file states for each series."""
    pictures = list(pictures)
    for number, series in enumerate(file.series if file.is_ome or file.is_imagej else ()):
        pages = (page for page in series.pages if page is not None and page.parent is file)
        own = [place for page in pages for place in places.get(_index(page), ())]
        spacing, has_unit = _spacing(file, series, number, "YX")
        stated: dict[str, Any] = {"pixel": (spacing, "µm")} if spacing and has_unit else {}
        bits = ome.positive(ome.pixels(file.ome_metadata or "", number).get("SignificantBits"))
        # Some cameras put their bits at the top of the type, which its limit then describes.
        if bits and series.dtype.kind == "u" and bits < 8 * series.dtype.itemsize:
            is_true = all(pictures[each].samples.max() < 2**bits for each in own)
            stated |= {"top": 2**bits - 1} if is_true else {}
        for place in own:
            pictures[place] = replace(pictures[place], **stated)
    return pictures


def has_lookup_table(file: TiffFile, pictures: int) -> bool:
    """Whether a palette only says how to display intensities, as it does in microscopy."""
    return file.is_imagej or file.is_ome or (file.is_shaped and pictures > 1)


def pyramid_bases(file: TiffFile) -> dict[int, int]:
    """For each page that is a smaller copy of another, the index of that one."""
    return {
        small.index: full.index
        for series in file.series
        for level in series.levels[1:]
        for small, full in zip(level.pages, series.pages, strict=False)
        if small is not None and full is not None and not small.is_subifd
    }


def series_of(
    file: TiffFile, places: dict[tuple[int, ...], range], pictures: list[Picture]
) -> dict[int, Series]:
    """The series of each picture, as far as that series is in this file."""
    found = []
    for number, series in enumerate(file.series):
        every, key = list(series.pages), series.keyframe
        own = [i for i, page in enumerate(every) if page is not None and page.parent is file]
        pages = [page for i in own if (page := every[i]) is not None]
        shape = (
            series.shape if len(own) == len(every) else ome.own_axes(series.shape, own, len(every))
        )
        # A file of a set must hold whole stacks, since a slice by itself is no volume.
        if shape is None or not pages or any(_index(page) not in places for page in pages):
            continue
        if (
            "Z" in series.axes
            and shape[series.axes.index("Z")] != series.shape[series.axes.index("Z")]
        ):
            continue
        members = [place for page in pages for place in places[_index(page)]]
        stored = (key.imagelength, key.imagewidth, key.samplesperpixel)
        if members and all(pictures[each].samples.shape == stored for each in members):
            planar = key.planarconfig == PLANARCONFIG.SEPARATE
            spacing, has_unit = _spacing(file, series, number)
            optics = ome.optics(file.ome_metadata or "", number)
            found.append(Series(members, shape, series.axes, planar, spacing, has_unit, optics))
    kinds = {(each.shape, each.axes, pictures[each.pages[0]].samples.dtype) for each in found}
    if len(found) == len(pictures) > 1 and len(kinds) == 1 and not file.is_ome:
        # A stack that was written slice by slice has a series for each.
        first, count = found[0], len(pictures)
        found = [Series(range(count), (count, *first.shape), f"Q{first.axes}", first.planar)]
    return {place: series for series in found for place in series.pages}


def _index(page: TiffPage | TiffFrame) -> tuple[int, ...]:
    return tuple(page.treeindex)


def _spacing(
    file: TiffFile, series: TiffPageSeries, number: int, axes: str = "ZYX"
) -> tuple[tuple[float, ...] | None, bool]:
    """The voxel's size, unless it is missing or makes no sense, and whether it is in microns."""
    units: list[Any]
    try:
        if series.kind == "ome":
            pixels = ome.pixels(file.ome_metadata or "", number)
            sizes = [float(pixels[f"PhysicalSize{axis}"]) for axis in axes]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in axes]
        elif lsm := file.lsm_metadata:
            sizes, units = [float(lsm[f"VoxelSize{axis}"]) for axis in "ZYX"], ["m"] * 3
        else:
            imagej, (across, down) = file.imagej_metadata or {}, series.keyframe.resolution
            # ImageJ leaves out a spacing of one unit.
            deep = imagej.get("spacing", 1) if "unit" in imagej else imagej["spacing"]
            sizes = [abs(float(deep)), 1 / down, 1 / across]
            units = [imagej.get(f"{axis}unit", imagej.get("unit")) for axis in ("z", "y", "")]
    except (LookupError, ValueError, ZeroDivisionError):
        return None, False
    sizes, units = sizes[-len(axes) :], units[-len(axes) :]
    spacing = tuple(size * MICRONS.get(str(u), 1) for size, u in zip(sizes, units, strict=True))
    if not all(0 < each < np.inf for each in spacing):
        return None, False
    return spacing, all(each in MICRONS for each in units)
