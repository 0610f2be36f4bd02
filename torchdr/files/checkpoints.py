"""Networks on disk: safetensors, with the architecture and a format version in the header."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from torchdr.files.atomic import write_atomically
from torchdr.imaging.models.base import Architecture, Network
from torchdr.imaging.models.photo_network import PhotoNet
from torchdr.legacy.deblur_net import DeblurNet

_NETWORKS: dict[str | None, type[Network]] = {"1": DeblurNet, "2": PhotoNet}


class Checkpoint(NamedTuple):
    """A network and, from a run that can be resumed, its optimiser's tensors and its progress."""

    network: Network
    optimiser: dict[str, Tensor]
    training: dict[str, Any]


def save_checkpoint(path: Path, checkpoint: Checkpoint, *, half: bool = False) -> None:
    """`half` stores the convolutions' weights, which are nearly all of the file, in float16."""
    tensors = {
        f"network.{name}": tensor.half() if half and tensor.ndim == 4 else tensor
        for name, tensor in checkpoint.network.state_dict().items()
    } | {f"optimiser.{name}": tensor for name, tensor in checkpoint.optimiser.items()}
    header = {
        "format": "torchdr",
        "format_version": str(checkpoint.network.format_version),
        "architecture": json.dumps(asdict(checkpoint.network.architecture)),
        "training": json.dumps(checkpoint.training),
    }
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(plain, header))


def load_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint onto the CPU. Nothing in the file is ever unpickled or run."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            # Copies, since Windows cannot replace a file that a tensor still maps.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is not a whole safetensors file: {error}") from None
    if header.get("format") != "torchdr":
        raise ValueError(f"{path} is not a torchdr checkpoint")
    if (kind := _NETWORKS.get(header.get("format_version"))) is None:
        raise ValueError(
            f"{path} has format version {header.get('format_version')}, and this torchdr reads "
            "versions 1 and 2; upgrade torchdr"
        )
    try:
        sizes = json.loads(header["architecture"])
        with torch.random.fork_rng(devices=[]):
            network = kind(Architecture(**sizes | {"noise": tuple(sizes["noise"])}))
        network.load_state_dict(_section(tensors, "network."))
        return Checkpoint(network, _section(tensors, "optimiser."), json.loads(header["training"]))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _section(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
