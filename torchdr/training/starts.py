"""The network that a run begins with."""

from pathlib import Path

from torch import nn

from torchdr.core.weights import PACKAGED
from torchdr.files.checkpoints import load_checkpoint
from torchdr.imaging.models.photo_network import PhotoNet
from torchdr.imaging.models.tuned_photo_network import TunedPhotoNet
from torchdr.networks.reconstruction import TunedNet
from torchdr.networks.unet import UNet
from torchdr.training.config import Config, DenoiserConfig, Reconstruction, TrainConfig


def new_network(config: Config) -> nn.Module:
    if isinstance(config, TrainConfig):
        return PhotoNet(config.architecture)
    if isinstance(config, DenoiserConfig):
        return UNet(config.network.width)
    start = _read_start(config.network.start)
    net, photographs = _reconstruction(config.network, start), config.photographs
    if photographs is None:
        return net
    both = TunedPhotoNet(net, photographs.layers, (photographs.noise[0], photographs.noise[1]))
    if isinstance(start, TunedPhotoNet):
        _check_same("photographs.layers", photographs.layers, start.architecture.layers)
        both.load_state_dict(start.state_dict())
    return both


def _read_start(name: str | None) -> UNet | TunedNet | TunedPhotoNet | None:
    if name is None:
        return None
    if not (path := PACKAGED if name == "pretrained" else Path(name)).is_file():
        raise ValueError(f"'network.start' is {name!r}, which is neither 'pretrained' nor a file")
    network = load_checkpoint(path).network
    if not isinstance(network, UNet | TunedNet | TunedPhotoNet):
        raise ValueError(f"{path} holds neither a denoiser nor a reconstruction network")
    return network


def _reconstruction(
    settings: Reconstruction, start: UNet | TunedNet | TunedPhotoNet | None
) -> TunedNet:
    start = start.reconstruction if isinstance(start, TunedPhotoNet) else start
    sizes = settings.model_dump(include={"width", "layers"}, exclude_none=True)
    if isinstance(start, TunedNet):
        _check_same("network.width", settings.width, start.prior.width)
        _check_same("network.layers", settings.layers, start.unrolled.layers)
        return start
    if start is None:
        return TunedNet(**sizes)
    _check_same("network.width", settings.width, start.width)
    sizes["width"] = start.width
    net = TunedNet(**sizes)
    net.prior = start
    return net


def _check_same(key: str, wanted: int | None, found: int) -> None:
    if wanted not in (None, found):
        raise ValueError(
            f"'{key}' is {wanted}, but 'network.start' has {found}; change it, or have no start"
        )
