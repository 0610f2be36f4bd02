"""Libraries that only some formats need."""

import importlib
from typing import Any


def required(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"{extra.upper()} files need {module.partition('.')[0]}; "
            f'in a clone of torchdr, run pip install ".[{extra}]"'
        ) from None
