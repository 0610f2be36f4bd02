"""Libraries that only some formats need, and the errors that say no more than "not for us"."""

import importlib
from typing import Any


class MissingExtra(ValueError):
    pass


class NoImage(ValueError):
    """A whole file of a known format, which holds something else."""


def required(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtra(
            f"it needs {module.partition('.')[0]}; "
            f'in a clone of torchdr, run pip install ".[{extra}]"'
        ) from None
