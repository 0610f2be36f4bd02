"""A U-Net that removes noise of a given level from grey, colour and complex images."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdr.core.batch import from_channels, per_sample, squared, to_channels, without_autocast
from torchdr.core.checks import check_count
from torchdr.core.memory import keep_freed_pages

# The U-Net halves the resolution three times, so it repeats itself every so many pixels.
GRID = 8
_HEAD_SIDE = 5
# The filters see the image in units of so many times the noise, which makes features of about 1.
_NOISES_PER_UNIT = 4.0
# The side, in pixels, of the box that twice smooths a complex image to give its local phase.
_PHASE_WINDOW = 9


class Memory(NamedTuple):
    """What one layer of an unrolled network hands to the next."""

    result: Tensor
    features: list[Tensor]
    """The last at each resolution, from fine to coarse."""


class Adapter(nn.Module):
    """The few weights that one layer adds to the shared `UNet`. Zeros change nothing.

    They scale and shift each block's hidden features. With `remembers`, they also bring in the
    last layer's features, and the move that the data step has made since. They read so many planes
    of `hints` beside the image.
    """

    def __init__(self, width: int, remembers: bool, hints: int = 0) -> None:
        super().__init__()
        widths = _block_widths(width)
        self.gains = nn.ParameterList(torch.zeros(each) for each in widths)
        self.shifts = nn.ParameterList(torch.zeros(each) for each in widths)
        filters = torch.zeros(width, hints, _HEAD_SIDE, _HEAD_SIDE)
        self.hints = nn.Parameter(filters) if hints else None
        self.moves, self.recalls = nn.ParameterList(), nn.ParameterList()
        if remembers:
            self.moves.extend(torch.zeros(width, n, _HEAD_SIDE, _HEAD_SIDE) for n in (1, 2, 3))
            self.recalls.extend(torch.zeros(each, each, 1, 1) for each in widths[:4])


class UNet(nn.Module):
    """Takes (B, C, H, W) images with one to three real channels, or one complex one.

    Two real channels are taken as the parts of a complex one. Scaling the image and the noise
    scales the result. A global phase, or an offset of a grey or colour image, passes through too.

    Args:
        width: The features at full resolution. Each of three coarser levels has twice as many.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        check_count("width", width)
        self.width, widths = width, _block_widths(width)
        # One head and one tail for each number of real planes.
        self.heads = nn.ModuleList(nn.Conv2d(planes, width, _HEAD_SIDE) for planes in (1, 2, 3))
        self.tails = nn.ModuleList(_conv(width, planes) for planes in (1, 2, 3))
        self.blocks = nn.ModuleList(map(_Block, widths))
        self.downs = nn.ModuleList(nn.Conv2d(w, 2 * w, 2, 2, bias=False) for w in widths[:3])
        self.ups = nn.ModuleList(nn.ConvTranspose2d(2 * w, w, 2, 2, bias=False) for w in widths[5:])
        for each in self.tails.parameters():
            nn.init.zeros_(each)
        keep_freed_pages()

    def forward(self, x: Tensor, noise: Tensor) -> Tensor:
        """`noise` is (B,): the root mean square of the noise in each image."""
        return self.as_layer(x, noise, None, None).result

    def as_layer(
        self,
        x: Tensor,
        noise: Tensor,
        adapter: Adapter | None,
        memory: Memory | None,
        hints: Tensor | None = None,
    ) -> Memory:
        """Denoise with a layer's `adapter`, which reads `hints` and the last layer's `memory`."""
        unit = _NOISES_PER_UNIT * per_sample(noise, x)
        inputs = [x / unit] if memory is None else [x / unit, (x - memory.result) / unit]
        if not (x.is_complex() or x.shape[1] == 2):
            correction, features = self._correction(inputs, adapter, memory, hints)
            return Memory(torch.addcmul(x, unit, correction), features)
        # Without its smooth phase, a complex image is nearly a grey one.
        inputs = [each if x.is_complex() else from_channels(each) / 2**0.5 for each in inputs]
        phase = _local_phase(inputs[0])
        turned = [to_channels(each * phase.conj()) for each in inputs]
        correction, features = self._correction(turned, adapter, memory, hints)
        correction = phase * from_channels(correction)
        correction = correction if x.is_complex() else to_channels(correction) * 2**0.5
        return Memory(x + unit * correction, features)

    def _correction(
        self,
        inputs: list[Tensor],
        adapter: Adapter | None,
        memory: Memory | None,
        hints: Tensor | None,
    ) -> tuple[Tensor, list[Tensor]]:
        count, rows, columns = inputs[0].shape[1:]

        def block(index: int, x: Tensor) -> Tensor:
            if adapter is None:
                return self.blocks[index](x, 0.0, 0.0)
            if memory is not None and index < len(adapter.recalls):
                x = functional.conv2d(memory.features[index], adapter.recalls[index]).add_(x)
            return self.blocks[index](x, adapter.gains[index], adapter.shifts[index])

        features, skipped = self._head(inputs, adapter, hints), []
        for index, down in enumerate(self.downs):
            skipped.append(block(index, features))
            features = down(skipped[-1])
        levels = [block(4, block(3, features))]
        for index, up in enumerate(self.ups, 5):
            levels.insert(0, block(index, up(levels[0]).add_(skipped.pop())))
        correction = self.tails[count - 1](levels[0])[..., :rows, :columns]
        return correction.to(inputs[0].dtype), levels

    def _head(self, inputs: list[Tensor], adapter: Adapter | None, hints: Tensor | None) -> Tensor:
        count, rows, columns = inputs[0].shape[1:]
        head: Any = self.heads[count - 1]
        # Filters without a mean see structure alone, at any brightness.
        filters = head.weight - head.weight.mean((2, 3), keepdim=True)
        planes = inputs[0] - inputs[0].mean((2, 3), keepdim=True).detach()
        if adapter is not None and len(inputs) > 1:
            filters = torch.cat([filters, adapter.moves[count - 1]], 1)
            planes = torch.cat([planes, inputs[1]], 1)
        if adapter is not None and adapter.hints is not None and hints is not None:
            filters, planes = torch.cat([filters, adapter.hints], 1), torch.cat([planes, hints], 1)
        radius = _HEAD_SIDE // 2
        margins = radius, radius + -columns % GRID, radius, radius + -rows % GRID
        planes = functional.pad(planes.to(filters.dtype), margins, "replicate")
        # In half precision, the brightness of a region would drown its noise.
        with without_autocast(planes):
            planes = planes.contiguous(memory_format=torch.channels_last)
            features = functional.conv2d(planes, filters, head.bias)
        # Adding tensors of two precisions is many times slower than adding those of one.
        if torch.is_autocast_enabled(device := planes.device.type):
            features = features.to(torch.get_autocast_dtype(device))
        return features.contiguous(memory_format=torch.channels_last)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width), _conv(width, width)
        self.bias = nn.Parameter(torch.zeros(width))

    def forward(self, x: Tensor, gain: Tensor | float, shift: Tensor | float) -> Tensor:
        filters = (self.first.weight.transpose(0, 3) * (1 + gain)).transpose(0, 3)
        hidden = functional.conv2d(x, filters, self.bias + shift, padding=1)
        result: Tensor = self.second(hidden.relu_()).add_(x)
        return result


def _block_widths(width: int) -> list[int]:
    return [width * factor for factor in (1, 2, 4, 8, 8, 4, 2, 1)]


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


def _local_phase(x: Tensor) -> Tensor:
    """Numbers of modulus 1, but for where the smoothed x is far below the noise."""
    planes, radius = to_channels(x), _PHASE_WINDOW // 2
    for _ in range(2):
        planes = functional.pad(planes, (radius,) * 4)
        for window in ((1, _PHASE_WINDOW), (_PHASE_WINDOW, 1)):
            planes = functional.avg_pool2d(planes, window, stride=1)
    smooth = from_channels(planes)
    return smooth * (squared(smooth) + 1e-8).rsqrt()
