"""FITS, through astropy. Each plane of each image extension is a page, and all headers are kept."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchdr.files.contents import images_among, is_preview, notes_on
from torchdr.files.formats.extras import required
from torchdr.files.picture import Picture, Series

_MOSAIC_KEYS = ("BAYERPAT", "COLORTYP")


def shapes(kind: str, path: Path) -> Iterator[tuple[int, int, int]]:
    with _opened(path) as file:
        last = file.fileinfo(len(file) - 1)
        # The padding of the last block may be missing, as some programs leave it out.
        if last["datLoc"] + last["datSpan"] - 2879 > path.stat().st_size:
            raise ValueError("it is cut short, or truncated: it lists more data than it has")
        found = [hdu.shape for hdu in _images(file)]
    if not found:
        raise ValueError("it holds no image of two or more dimensions")
    return ((shape[-2], shape[-1], 1) for shape in found for _ in range(math.prod(shape[:-2])))


def decode(kind: str, path: Path) -> list[Picture]:
    pictures: list[Picture] = []
    native = {"fits": path.read_bytes()}
    with _opened(io.BytesIO(native["fits"])) as file:
        images = _images(file)
        others = [hdu.name for hdu in file if _is_array(hdu) and not any(hdu is a for a in images)]
        dropped = [hdu.name for hdu in _previews(file)]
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
        for hdu in _images(file):
            planes = [next(remaining).samples for _ in range(int(np.prod(hdu.shape[:-2])))]
            _store(hdu, np.stack(planes).reshape(hdu.shape))
        for hdu in _previews(file):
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


def _is_array(hdu: Any) -> bool:
    return bool(hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape))


def _images(file: Any) -> list[Any]:
    arrays = list(filter(_is_array, file))
    names = ["" if hdu.name == "PRIMARY" else hdu.name for hdu in arrays]
    return [arrays[i] for i in images_among(names, [i for i, name in enumerate(names) if not name])]


def _previews(file: Any) -> list[Any]:
    images = _images(file)
    return [hdu for hdu in file if is_preview(hdu.name) and not any(hdu is a for a in images)]


def _stated(own: Any, primary: Any) -> dict[str, Any]:
    """What the headers say of an image's colours, the order of its rows, and its pixels' size."""

    def value(key: str) -> Any:
        return own.get(key, primary.get(key))

    def number(key: str, default: float = 0.0) -> float:
        return float(found) if isinstance(found := value(key), int | float) else default

    is_mosaic = any(
        set(str(value(key)).strip().upper()) == set("RGB") and len(str(value(key)).strip()) > 3
        for key in _MOSAIC_KEYS
    )
    degrees = [
        math.hypot(number(f"CD1_{n}"), number(f"CD2_{n}"))
        or abs(number(f"CDELT{n}"))
        * math.hypot(number(f"PC1_{n}", n == 1), number(f"PC2_{n}", n == 2))
        for n in (2, 1)
    ]
    is_sky = all(degrees) and str(value("CTYPE1")).startswith(("RA", "GLON", "ELON"))
    sizes = (
        [3600 * each for each in degrees]
        if is_sky
        else [number("PIXELSCL") or number("PIXSCALE")] * 2
    )
    pixel = (tuple(sizes), "arcsec") if min(sizes) > 0 else None
    if pixel is None and number("OVERSAMP") > 1:
        pixel = (1 / number("OVERSAMP"),) * 2, "pixels"
    order = {"BOTTOM-UP": True, "TOP-DOWN": False}.get(str(value("ROWORDER")).strip().upper())
    return {"colours": "mosaic" if is_mosaic else "grey", "pixel": pixel, "bottom_up": order}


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
    hdu.data = values.astype(np.float32)
    for key in ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"):
        hdu.header.remove(key, ignore_missing=True)
