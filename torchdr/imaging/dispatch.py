"""The one way into a restoration, for `deblur` and for jobs: with a kernel, or without."""

import torch
from torch import Tensor

from torchdr.core.progress import Advance, share_of, unwatched
from torchdr.imaging.blind.estimation import restore_blind
from torchdr.imaging.models.base import Model
from torchdr.imaging.options import Details, Options
from torchdr.imaging.restore import restore
from torchdr.operators.grid import Grid


def deblurred(
    images: Tensor,
    kernel: Tensor | Grid | None,
    model: Model | None,
    options: Options,
    seen: Tensor | None = None,
    advance: Advance = unwatched,
) -> tuple[Tensor, list[Details]]:
    """As `restore`. Without a kernel, each image gets its own."""
    if kernel is not None:
        if options.varying is not None:
            raise ValueError(
                "varying describes a blur that is to be estimated, so it takes no kernel"
            )
        return restore(images, kernel, model, options, seen=seen, advance=advance)
    if options.dims == 3:
        raise ValueError("a volume needs its kernel, since only that of an image is estimated")
    masks = [None] * len(images) if seen is None else seen.unbind()
    restored = [
        restore_blind(image, model, own, shown, share_of(advance, 1 / len(images)))
        for image, own, shown in zip(images, options.for_each(images), masks, strict=True)
    ]
    return torch.stack([each[0] for each in restored]), [each[1] for each in restored]
