"""FITS, through astropy. Each plane of each image extension is a page, and all headers are kept."""

import io
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.contents import images_among, is_preview, notes_on
from torchdr.files.formats.extras import required
from torchdr.files.picture import Picture, Series

_MOSAIC_KEYS = ("BAYERPAT", "COLORTYP")


def shapes(
    kind: str, path: Path, arrays: Sequence[str] | None = None
) -> Iterator[tuple[int, int, int]]:
    with _opened(path) as file:
        last = file.fileinfo(len(file) - 1)
        # The padding of the last block may be missing, as some programs leave it out.
        if last["datLoc"] + last["datSpan"] - 2879 > path.stat().st_size:
            raise ValueError("it is cut short, or truncated: it lists more data than it has")
        found = [hdu.shape for hdu in _images(file, arrays)]
    if not found:
        raise ValueError("it holds no image of two or more dimensions")
    return ((shape[-2], shape[-1], 1) for shape in found for _ in range(math.prod(shape[:-2])))


def decode(kind: str, path: Path, arrays: Sequence[str] | None = None) -> list[Picture]:
    pictures: list[Picture] = []
    native: dict[str, Any] = {"fits": path.read_bytes(), "arrays": arrays}
    with _opened(io.BytesIO(native["fits"])) as file:
        images = _images(file, arrays)
        others = [name for name, hdu in _arrays(file).items() if not any(hdu is a for a in images)]
        dropped = [hdu.name for hdu in _previews(file, images)]
        copied = [name for name in others if name not in dropped]
        for hdu in images:
            array, nodata = _values(hdu)
            stated = _stated(hdu.header, file[0].header)
            stated["notes"] = tuple(notes_on(copied, dropped))
            planes = array.reshape(-1, *array.shape[-2:], 1)
            places = range(len(pictures), len(pictures) + len(planes))
            series = Series(places, array.shape, "YX".rjust(array.ndim, "Q"))
            pictures += [
                Picture(p, series=series, native=native, nodata=nodata, **stated) for p in planes
            ]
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
        for hdu in (images := _images(file, pictures[0].native["arrays"])):
            planes = [next(remaining).samples for _ in range(int(np.prod(hdu.shape[:-2])))]
            _store(hdu, np.stack(planes).reshape(hdu.shape))
        for hdu in _previews(file, images):
            file.remove(hdu)
        has_sums = any("CHECKSUM" in hdu.header or "DATASUM" in hdu.header for hdu in file)
        file.writeto(content, output_verify="ignore", checksum=has_sums)
    return content.getvalue()


@contextmanager
def _opened(source: Any) -> Iterator[Any]:
    """With its data as stored, so that the scaling in the header stays true."""
    fits = required("astropy.io.fits", "fits")
    with fits.open(source, do_not_scale_image_data=True, memmap=False) as file:
        yield file


def _arrays(file: Any) -> dict[str, Any]:
    """By their names. One that has none, or shares it, goes by its number too, as in "SCI 2"."""
    counts = Counter(hdu.name for hdu in file)
    return {
        hdu.name if hdu.name and counts[hdu.name] == 1 else f"{hdu.name} {number}".strip(): hdu
        for number, hdu in enumerate(file)
        if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)
    }


def _images(file: Any, patterns: Sequence[str] | None) -> list[Any]:
    arrays = _arrays(file)
    marked = [
        name
        for name, hdu in arrays.items()
        if hdu is file[0] or hdu.header.get("HDUCLAS2") == "DATA"
    ]
    return [arrays[name] for name in images_among(list(arrays), marked, patterns)]


def _previews(file: Any, images: list[Any]) -> list[Any]:
    return [hdu for hdu in file if is_preview(hdu.name) and not any(hdu is a for a in images)]


def _stated(own: Any, primary: Any) -> dict[str, Any]:
    """What the headers say of an image's colours, the order of its rows, and its pixels' size."""

    def value(key: str) -> Any:
        return own.get(key, primary.get(key))

    def number(key: str) -> float:
        return float(found) if isinstance(found := value(key), int | float) else 0.0

    is_mosaic = any(
        set(str(value(key)).strip().upper()) == set("RGB") and len(str(value(key)).strip()) > 3
        for key in _MOSAIC_KEYS
    )
    sizes = (
        _arcseconds(own) or _arcseconds(primary) or [number("PIXELSCL") or number("PIXSCALE")] * 2
    )
    pixel = (tuple(sizes), "arcsec") if min(sizes) > 0 else None
    if pixel is None and number("OVERSAMP") > 1:
        pixel = (1 / number("OVERSAMP"),) * 2, "pixels"
    order = {"BOTTOM-UP": True, "TOP-DOWN": False}.get(str(value("ROWORDER")).strip().upper())
    return {"colours": "mosaic" if is_mosaic else "grey", "pixel": pixel, "bottom_up": order}


def _arcseconds(header: Any) -> list[float] | None:
    """A pixel's height and width on the sky."""
    if "CTYPE1" not in header or not any(
        key in header for key in ("CDELT1", "CD1_1", "CD1_2", "PC1_1")
    ):
        return None
    try:
        system = required("astropy.wcs", "fits").WCS(header, fix=False, naxis=2, relax=True)
        sizes = system.proj_plane_pixel_scales()[::-1] if system.is_celestial else None
        return sizes and [float(each.to_value("arcsec")) for each in sizes]
    except (ValueError, MemoryError):  # Astropy raises the latter for a broken distortion.
        return None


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
    if values.dtype == np.float32 and stored.dtype.kind != "f":
        _store_floats(hdu, values)
        return
    if unsigned:
        values = (values ^ unsigned.type(zero)).view(stored.dtype.newbyteorder("="))
    elif (scale, zero) != (1, 0):
        values = (values - zero) / scale
    if values.dtype.kind == "f" and stored.dtype.kind != "f":
        limits = np.iinfo(stored.dtype)
        if np.nanmin(values) < limits.min or np.nanmax(values) > limits.max:
            # Scaled integers only stand for floats, so a result that outgrows them becomes floats.
            _store_floats(hdu, values * scale + zero)
            return
        values = np.where(np.isnan(values), stored, np.rint(values))
    stored[...] = values
    for key, end in (("DATAMIN", np.nanmin), ("DATAMAX", np.nanmax)):
        if key in hdu.header:
            hdu.header[key] = float(end(_values(hdu)[0]))


def _store_floats(hdu: Any, values: np.ndarray) -> None:
    if "BLANK" in hdu.header:
        values = np.where(hdu.data == hdu.header["BLANK"], np.nan, values)
    if hasattr(
        hdu, "quantize_level"
    ):  # Compressed floats are rounded, unless they are told not to be.
        hdu.compression_type, hdu.quantize_level = "GZIP_2", 0
    hdu.data = values.astype(np.float32)
    for key in ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"):
        hdu.header.remove(key, ignore_missing=True)
