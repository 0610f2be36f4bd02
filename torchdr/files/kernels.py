"""Kernels from images, arrays and tables of text, or from a description like "gaussian:2"."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdr.files.grids import encode_grid, read_grid
from torchdr.files.images import SUFFIXES, encode_image, read_image
from torchdr.files.picture import Picture
from torchdr.files.tables import DELIMITERS, NUMBER, encode_table, read_table
from torchdr.files.volumes import find_volumes, squeezed
from torchdr.imaging import kernels
from torchdr.operators.grid import Grid

KERNEL_SUFFIXES = (*SUFFIXES, *DELIMITERS)

_FORMS = ("gaussian:SIGMA", "gaussian:SIGMA_Z:SIGMA_XY", "motion:LENGTH:ANGLE", "disk:RADIUS")


def find_kernel(source: str | Path, dims: int | None = 2) -> Tensor | Grid:
    """The kernel that `source` describes, or the one in the file that it names.

    `read_kernel` explains `dims` and the result's shape.
    """
    name, *fields = str(source).split(":")
    if Path(source).exists():
        return read_kernel(Path(source), dims)
    if not (forms := [each for each in _FORMS if each.startswith(f"{name}:")]):
        raise ValueError(
            f"the kernel {str(source)!r} is neither a file nor one of {', '.join(_FORMS)}"
        )
    if len(fields) not in [f.count(":") for f in forms] or not all(map(NUMBER.fullmatch, fields)):
        raise ValueError(f"the kernel {str(source)!r} must have the form {' or '.join(forms)}")
    numbers = [float(field) for field in fields]
    if name != "gaussian":
        kernel = kernels.motion(*numbers) if name == "motion" else kernels.disk(*numbers)
    elif len(numbers) == 1 and dims != 3:
        kernel = kernels.gaussian(None, *numbers)
    else:
        kernel = kernels.gaussian(None, (numbers[0], numbers[-1], numbers[-1]))[None]
    return _with_dims(kernel, source, dims)


def read_kernel(path: Path, dims: int | None = 2) -> Tensor | Grid:
    """An (h, w) or (C, h, w) kernel, a grid, or a (C, d, h, w) PSF, in float32 and summing to 1.

    With `dims=None`, a file of several pages or slices is a PSF.
    """
    if grid := read_grid(path, takes_plain_array=dims == 2):
        if dims == 3:
            raise ValueError(f"{path} is a grid of kernels, which does not apply to volumes")
        return grid
    values = _from_image(path, dims) if path.suffix.lower() in SUFFIXES else read_table(path)[None]
    sides = tuple(range(1, values.ndim))
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: the kernel contains NaN or infinite values")
    if not values.any(sides).all():
        raise ValueError(f"{path}: the kernel is all zero" + " in a channel" * bool(values.any()))
    totals = values.sum(sides, keepdims=True)
    if (totals <= 1e-3 * np.abs(values).sum(sides, keepdims=True)).any():
        raise ValueError(f"{path}: the kernel must have a positive sum, as a blur has")
    values = values / totals
    if values.ndim == 3 and (values == values[0]).all():
        values = values[0]
    return _with_dims(torch.from_numpy(values).float(), path, dims)


def voxel_size(source: str | Path) -> tuple[float, ...] | None:
    """That of a PSF along (z, y, x), in microns, if its file states it."""
    if not (Path(source).is_file() and SUFFIXES.get(Path(source).suffix.lower()) == "tiff"):
        return None
    series = read_image(Path(source))[0].series
    return series.spacing if series and series.has_unit else None


def _with_dims(kernel: Tensor, source: str | Path, dims: int | None) -> Tensor:
    if dims not in (None, found := 3 if kernel.ndim == 4 else 2):
        raise ValueError(f"the kernel {source} has {found} dimensions, where {dims} are needed")
    return kernel


def check_writable_kernel(path: Path) -> None:
    if path.suffix.lower() not in (*DELIMITERS, ".npy", ".tif", ".tiff", ".png"):
        raise ValueError(
            f"a kernel is saved as .csv, .tsv, .txt, .npy, .tif or .png, not as {path}"
        )


def encode_kernel(kernel: Tensor | Grid, path: Path) -> bytes:
    """An (h, w) kernel or a grid, without loss but in a PNG, which has 16 bits."""
    if isinstance(kernel, Grid):
        return encode_grid(kernel, path)
    values, suffix = kernel.cpu().float().numpy(), path.suffix.lower()
    if suffix in DELIMITERS:
        return encode_table(values, path)
    if suffix == ".png":
        values = np.rint(values / values.max() * 65535).astype(np.uint16)
    return encode_image([Picture.of(np.ascontiguousarray(values).reshape(*values.shape, 1))], path)


def _from_image(path: Path, dims: int | None) -> np.ndarray:
    picture, *others = pictures = read_image(path)
    if others or (picture.series and (dims == 3 or "Z" in squeezed(picture.series)[1])):
        return _from_stack(path, pictures, dims)
    if picture.colours == "cmyk":
        raise ValueError(f"{path}: a kernel must be grey or RGB")
    planes = np.moveaxis(picture.samples.astype(float, order="C"), 2, 0) / picture.white
    values = planes[: picture.channels]
    values = 1 - values if picture.colours == "inverted grey" else values
    weighted = picture.alpha and not picture.premultiplied
    return np.ascontiguousarray(values * planes[picture.channels] if weighted else values)


def _from_stack(path: Path, pictures: list[Picture], dims: int | None) -> np.ndarray:
    """(C, d, h, w). Unnamed axes are read in that order."""
    axes = squeezed(pictures[0].series)[1] if pictures[0].series else ""
    is_unnamed = set(axes[:-2]) <= set("QI") or (dims == 3 and "Z" not in axes)
    given = "CZYX"[-len(axes) :] if is_unnamed and len(axes) > 2 and axes[-1] == "X" else None
    try:
        volumes = find_volumes(pictures, given)
    except ValueError:
        raise ValueError(
            f"{path} has the axes {axes or 'of several arrays'}, but a PSF needs ZYX, or CZYX for "
            "several channels; --dims 3 reads it in that order"
        ) from None
    if len(volumes) != volumes[0].channels:
        raise ValueError(f"{path} holds several times or series, where one PSF is needed")
    return np.stack([volume.voxels for volume in volumes]).astype(np.float32)
