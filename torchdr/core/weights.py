"""The container of a checkpoint: safetensors, with a header that names torchdr's format."""

import contextlib
import pickle
import zipfile
from pathlib import Path

import torch
from torch import Tensor

PACKAGED = Path(__file__).parents[1] / "data" / "learned.safetensors"
_VERSIONS = ("1", "2", "3")


def read_weights(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The header and the tensors, on the CPU. Nothing in the file is ever unpickled or run."""
    import safetensors

    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            # Copies, since Windows cannot replace a file that a tensor still maps.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is not a whole safetensors file: {error}") from None
    if header.get("format") != "torchdr":
        raise ValueError(f"{path} is not a torchdr checkpoint")
    if header.get("format_version") not in _VERSIONS:
        raise ValueError(
            f"{path} has format version {header.get('format_version')}, and this torchdr reads "
            f"versions 1 to {_VERSIONS[-1]}; upgrade torchdr"
        )
    return header, tensors


def read_state_dict(path: Path) -> dict[str, Tensor] | None:
    """What `torch.save` or safetensors made of one. None for any other file, such as our own."""
    import safetensors.torch

    if zipfile.is_zipfile(path):
        try:
            stored = torch.load(path, "cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError):
            stored = None
        if not isinstance(stored, dict):
            raise ValueError(
                f"{path} holds no state_dict; write it by torch.save(net.state_dict())"
            )
        return stored
    with (
        contextlib.suppress(safetensors.SafetensorError),
        safetensors.safe_open(path, "pt") as file,
    ):
        if "format_version" not in (file.metadata() or {}):
            return safetensors.torch.load_file(path)
    return None


def section(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
