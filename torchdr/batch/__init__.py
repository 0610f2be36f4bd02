"""Datasets: folders of files, Dask arrays, and torchvision pipelines."""

from typing import TYPE_CHECKING, Any

from torchdr.batch.job import deblur_files, process_files
from torchdr.batch.lazy import deblur_array
from torchdr.batch.summary import Summary

if TYPE_CHECKING:
    from torchdr.batch.transform import Deblur

__all__ = ["Deblur", "Summary", "deblur_array", "deblur_files", "process_files"]


def __getattr__(name: str) -> Any:
    """torchvision takes seconds to import, and only the transform needs it."""
    if name != "Deblur":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchdr.batch.transform import Deblur

    return Deblur
