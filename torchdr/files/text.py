"""Decoding text however an editor or spreadsheet saved it."""

import json
from pathlib import Path

from torchdr.files.limits import check_text


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """With "\\n" line ends. A legacy code page cannot be detected, and is an error."""
    check_text(path)
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.read(4))  # UTF-8, 16 or 32, with or without a mark.
    try:
        text = path.read_text(encoding, "replace" if only_ascii_matters else "strict")
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a")
