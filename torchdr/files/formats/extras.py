"""Libraries that only some formats need."""

import importlib
from typing import Any


class MissingExtra(ValueError):
    pass


def required(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtra(
            f"it needs {module.partition('.')[0]}; "
            f'in a clone of torchdr, run pip install ".[{extra}]"'
        ) from None
