"""How the pages of a TIFF file make up arrays, by tifffile's, ImageJ's or OME's metadata."""

from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PLANARCONFIG, TiffFile, TiffFrame, TiffPage, TiffPageSeries

from torchdr.files.formats.ome import own_axes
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


def pixel_size(file: TiffFile, page: TiffPage) -> tuple[tuple[float, ...], str] | None:
    """That of a microscope's file of one series, in microns."""
    if not (file.is_ome or file.is_imagej) or page.index or len(file.series) > 1:
        return None
    spacing, has_unit = _spacing(file, file.series[0], 0, "YX")
    return (spacing, "µm") if spacing and has_unit else None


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
        shape = series.shape if len(own) == len(every) else own_axes(series.shape, own, len(every))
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
            found.append(
                Series(members, shape, series.axes, planar, *_spacing(file, series, number))
            )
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
            pixels = ElementTree.fromstring(file.ome_metadata or "").findall("{*}Image/{*}Pixels")
            sizes = [float(pixels[number].attrib[f"PhysicalSize{axis}"]) for axis in axes]
            units = [pixels[number].get(f"PhysicalSize{axis}Unit", "µm") for axis in axes]
        elif lsm := file.lsm_metadata:
            sizes, units = [float(lsm[f"VoxelSize{axis}"]) for axis in "ZYX"], ["m"] * 3
        else:
            imagej, (across, down) = file.imagej_metadata or {}, series.keyframe.resolution
            # ImageJ leaves out a spacing of one unit.
            deep = imagej.get("spacing", 1) if "unit" in imagej else imagej["spacing"]
            sizes = [abs(float(deep)), 1 / down, 1 / across]
            units = [imagej.get(f"{axis}unit", imagej.get("unit")) for axis in ("z", "y", "")]
    except (LookupError, ValueError, ZeroDivisionError, ElementTree.ParseError):
        return None, False
    sizes, units = sizes[-len(axes) :], units[-len(axes) :]
    spacing = tuple(size * MICRONS.get(str(u), 1) for size, u in zip(sizes, units, strict=True))
    if not all(0 < each < np.inf for each in spacing):
        return None, False
    return spacing, all(each in MICRONS for each in units)
