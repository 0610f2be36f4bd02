"""Networks on disk: safetensors, with the architecture and a format version in the header."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchdr.core.weights import read_weights, section
from torchdr.files.limits import MAX_LAYERS
from torchdr.imaging.models.base import Architecture
from torchdr.imaging.models.photo_network import PhotoNet
from torchdr.imaging.models.tuned_photo_network import TunedPhotoNet
from torchdr.legacy.deblur_net import DeblurNet
from torchdr.networks.reconstruction import TunedNet
from torchdr.networks.unet import UNet


class Checkpoint(NamedTuple):
    """A network and, from a run that can be resumed, its optimiser's tensors and its progress."""

    network: nn.Module
    optimiser: dict[str, Tensor]
    training: dict[str, Any]


def save_checkpoint(path: Path, checkpoint: Checkpoint, *, half: bool = False) -> None:
    """`half` stores the convolutions' weights, which are nearly all of the file, in float16."""
    tensors = {
        f"network.{name}": tensor.half() if half and tensor.ndim == 4 else tensor
        for name, tensor in checkpoint.network.state_dict().items()
    } | {f"optimiser.{name}": tensor for name, tensor in checkpoint.optimiser.items()}
    version, architecture = _described(checkpoint.network)
    header = {
        "format": "torchdr",
        "format_version": str(version),
        "architecture": json.dumps(architecture),
        "training": json.dumps(checkpoint.training),
    }
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    path.write_bytes(safetensors.torch.save(plain, header))


def load_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint of any format onto the CPU."""
    header, tensors = read_weights(path)
    try:
        version, sizes = header["format_version"], json.loads(header["architecture"])
        _check_sizes(version, sizes, weights := section(tensors, "network."))
        with torch.random.fork_rng(devices=[]):
            network = _built(version, sizes)
        network.load_state_dict(weights)
        return Checkpoint(network, section(tensors, "optimiser."), json.loads(header["training"]))
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _described(network: Any) -> tuple[int, dict[str, Any]]:
    """The format that holds this network, and the architecture in its header."""
    if isinstance(network, UNet):
        return 3, {"kind": "denoiser", "width": network.width}
    if isinstance(network, TunedNet):
        layers = network.unrolled.layers
        return 3, {"kind": "reconstruction", "width": network.prior.width, "layers": layers}
    if isinstance(network, TunedPhotoNet):
        photographs = {"layers": network.architecture.layers, "noise": network.architecture.noise}
        return 3, _described(network.reconstruction)[1] | {"photographs": photographs}
    return network.format_version, asdict(network.architecture)


def _check_sizes(version: str, sizes: dict[str, Any], weights: dict[str, Tensor]) -> None:
    """A network is built from the header's numbers only if the file has the weights for it."""
    layers = max(sizes.get("layers", 1), (sizes.get("photographs") or {}).get("layers", 1))
    if layers > MAX_LAYERS:
        raise ValueError(f"it claims {layers:,} layers, over the limit of {MAX_LAYERS:,}")
    # Some convolution has width² weights, and so has each layer, unless the layers share them.
    width = max(sizes["width"], sizes.get("coarse_width", 1))
    if width**2 * (1 if version == "2" else layers) > sum(map(Tensor.numel, weights.values())):
        raise ValueError(f"it has too few weights for {layers} layers of width {width:,}")


def _built(version: str, sizes: dict[str, Any]) -> nn.Module:
    if version != "3":
        sizes["noise"] = tuple(sizes["noise"])
        architecture = Architecture(**sizes)
        return DeblurNet(architecture) if version == "1" else PhotoNet(architecture)
    if sizes["kind"] == "denoiser":
        return UNet(sizes["width"])
    network = TunedNet(layers=sizes["layers"], width=sizes["width"])
    if photographs := sizes.get("photographs"):
        return TunedPhotoNet(network, photographs["layers"], tuple(photographs["noise"]))
    return network
