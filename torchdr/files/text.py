"""Decoding text however an editor or spreadsheet saved it."""

import codecs
from pathlib import Path

from torchdr.files.limits import check_text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, only_ascii_matters: bool = False) -> str:
    """The file's text, with "\\n" line ends. A legacy code page cannot be told, and is an error."""
    check_text(path)
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if not only_ascii_matters:
            line = content[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: not {encoding} text; save it as UTF-8"
            ) from None
        text = content.decode("latin-1")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
