"""TOML configuration files, checked against a schema."""

import difflib
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from torchdr.files.text import read_text


class Schema(BaseModel):
    """Settings in which an unknown key or a value of the wrong type is an error."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


Settings = TypeVar("Settings", bound=Schema)


def read_config(path: Path, schema: type[Settings]) -> Settings:
    return validated(read_toml(path), schema, f"{path}: ")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a config") from None


def validated(values: dict[str, Any], schema: type[Settings], prefix: str = "") -> Settings:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        raise ValueError(prefix + "; ".join(_explain(e, schema) for e in error.errors())) from None


def _explain(error: Any, schema: Any) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"the key '{key}' is missing"
    if error["type"] == "extra_forbidden":
        for section in error["loc"][:-1]:
            schema = schema.model_fields[section].annotation
            schema = next(iter(get_args(schema)), schema)  # A section may be optional.
        close = difflib.get_close_matches(error["loc"][-1], schema.model_fields, n=1)
        return f"unknown key '{key}'" + (f" (did you mean '{close[0]}'?)" if close else "")
    message = error["msg"].removeprefix("Value error, ")
    return f"'{key}' is {error['input']!r}: {message[0].lower()}{message[1:]}" if key else message
