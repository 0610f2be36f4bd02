"""FITS, through astropy. Each plane of each image extension is a page, and all headers are kept."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.formats.extras import required
from torchdr.files.picture import Picture, Series

# By convention, these extensions describe the science image, so they are copied as they are.
_NO_IMAGES = {
    "ERR",
    "ERROR",
    "DQ",
    "MASK",
    "VAR",
    "VARIANCE",
    "IVAR",
    "UNCERT",
    "WHT",
    "WEIGHT",
    "CON",
    "CTX",
    "FLAGS",
}


def shapes(kind: str, path: Path) -> list[tuple[int, int, int]]:
    with _opened(path) as file:
        found = [hdu.shape for hdu in file if _is_image(hdu)]
    if not found:
        raise ValueError("it holds no image of two or more dimensions")
    return [(shape[-2], shape[-1], 1) for shape in found for _ in range(int(np.prod(shape[:-2])))]


def decode(kind: str, path: Path) -> list[Picture]:
    pictures: list[Picture] = []
    native = {"fits": path.read_bytes()}
    with _opened(io.BytesIO(native["fits"])) as file:
        for hdu in filter(_is_image, file):
            array, nodata = _values(hdu)
            planes = array.reshape(-1, *array.shape[-2:], 1)
            places = range(len(pictures), len(pictures) + len(planes))
            series = Series(places, array.shape, "YX".rjust(array.ndim, "Q"))
            pictures += [Picture.of(p, series=series, native=native, nodata=nodata) for p in planes]
    return pictures


def encode(kind: str, pictures: list[Picture]) -> bytes:
    fits, content = required("astropy.io.fits", "fits"), io.BytesIO()
    if (original := (pictures[0].native or {}).get("fits")) is None:
        if len({(p.samples.shape, p.samples.dtype) for p in pictures}) > 1 or pictures[0].alpha:
            raise ValueError("FITS cannot hold alpha, or pages of different kinds; use TIFF")
        stack = np.stack([np.moveaxis(each.samples, 2, 0) for each in pictures])
        stack = stack.squeeze(tuple(axis for axis in (0, 1) if stack.shape[axis] == 1))
        fits.PrimaryHDU(stack.astype(np.float32) if stack.dtype == np.float16 else stack).writeto(
            content
        )
        return content.getvalue()
    remaining = iter(pictures)
    with _opened(io.BytesIO(original)) as file:
        for hdu in filter(_is_image, file):
            planes = [next(remaining).samples for _ in range(int(np.prod(hdu.shape[:-2])))]
            _store(hdu, np.stack(planes).reshape(hdu.shape))
        has_sums = any("CHECKSUM" in hdu.header or "DATASUM" in hdu.header for hdu in file)
        file.writeto(content, output_verify="ignore", checksum=has_sums)
    return content.getvalue()


@contextmanager
def _opened(source: Any) -> Iterator[Any]:
    """With its data as stored, so that the scaling in the header stays true."""
    fits = required("astropy.io.fits", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(source, do_not_scale_image_data=True, memmap=False) as file:
            yield file


def _is_image(hdu: Any) -> bool:
    is_array = hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)
    return bool(is_array and hdu.name.upper().split("_")[0] not in _NO_IMAGES)


def _scaling(hdu: Any) -> tuple[float, float, np.dtype | None]:
    """BSCALE, BZERO, and the unsigned type that they stand for, if they do."""
    scale, zero, bits = (
        hdu.header.get(*each) for each in (("BSCALE", 1), ("BZERO", 0), ("BITPIX", 0))
    )
    is_unsigned = bits > 8 and (scale, zero) == (1, 2 ** (bits - 1))
    return scale, zero, np.dtype(f"u{bits // 8}") if is_unsigned else None


def _values(hdu: Any) -> tuple[np.ndarray, float | None]:
    """The physical values, and the one among them that stands for a blank."""
    stored = hdu.data.astype(hdu.data.dtype.newbyteorder("="))
    (scale, zero, unsigned), blank = _scaling(hdu), hdu.header.get("BLANK")
    blank = blank if stored.dtype.kind != "f" else None
    if unsigned:
        return stored.view(unsigned) ^ unsigned.type(zero), None if blank is None else blank + zero
    if (scale, zero) == (1, 0):
        return stored, blank
    return np.where(stored == blank, np.nan, stored.astype(float) * scale + zero), None


def _store(hdu: Any, values: np.ndarray) -> None:
    (scale, zero, unsigned), stored = _scaling(hdu), hdu.data
    if unsigned:
        values = (values ^ unsigned.type(zero)).view(stored.dtype.newbyteorder("="))
    elif (scale, zero) != (1, 0):
        values = (values - zero) / scale
    if values.dtype.kind == "f" and stored.dtype.kind != "f":
        limits = np.iinfo(stored.dtype)
        if np.nanmin(values) < limits.min or np.nanmax(values) > limits.max:
            # Scaled integers only stand for floats, so a result that outgrows them becomes floats.
            hdu.data = (values * scale + zero).astype(np.float32)
            for key in ("BSCALE", "BZERO", "BLANK"):
                hdu.header.remove(key, ignore_missing=True)
            return
        values = np.where(np.isnan(values), stored, np.rint(values))
    stored[...] = values
    for key, end in (("DATAMIN", np.nanmin), ("DATAMAX", np.nanmax)):
        if key in hdu.header:
            hdu.header[key] = float(end(_values(hdu)[0]))
