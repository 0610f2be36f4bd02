"""Deblurring datasets: folders of files, and torchvision pipelines."""

from typing import TYPE_CHECKING, Any

from torchdr.batch.job import Summary, deblur_files

if TYPE_CHECKING:
    from torchdr.batch.transform import Deblur

__all__ = ["Deblur", "Summary", "deblur_files"]


def __getattr__(name: str) -> Any:
    """torchvision takes seconds to import, and only the transform needs it."""
    if name != "Deblur":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchdr.batch.transform import Deblur

    return Deblur
