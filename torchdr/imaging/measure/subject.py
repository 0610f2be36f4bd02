"""What an image is of: stars, photon counts, or a photograph that ends at white."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdr.core.batch import flat, median_of
from torchdr.core.checks import readable
from torchdr.imaging.measure.moments import Moments
from torchdr.imaging.measure.scene import NOISES_BEYOND_A_LIMIT, Scene

# An edge has a dark side for each bright one, and a star has none. So the skewness of fine detail
# is below this in nearly all training photographs, and above it in simulated skies.
_LEAST_SKEWNESS, _DETAIL = 3.0, 7
# So many values are tested for being levels of 8 bits.
_MOST_SAMPLES = 2**12


def shows_stars(images: Tensor, moments: Moments) -> list[bool]:
    """For (B, 1, H, W) images. Those of 8 bits are photographs."""
    # The models for counts take no value that lies far below the sky's own scatter.
    sizes = _detail(images).abs()
    scatter = median_of(sizes, sizes >= 0)
    is_sky = moments.has_peaks() & (moments.darkest[:, 0] > -NOISES_BEYOND_A_LIMIT * scatter)
    return (is_sky & is_pointed(images) & ~has_8_bits(images)).tolist()


def is_pointed(images: Tensor) -> Tensor:
    """(B,): whether the fine detail is bright far more often than dark."""
    detail = _detail(images)
    return (detail / detail.square().mean(1, keepdim=True).sqrt()).pow(3).mean(1) > _LEAST_SKEWNESS


def _detail(images: Tensor) -> Tensor:
    images, rim = images.detach(), _DETAIL // 2
    if min(images.shape[2:]) < 2 * _DETAIL:
        return images.new_zeros(len(images), 1)
    return flat(images[..., rim:-rim, rim:-rim] - avg_pool2d(images, _DETAIL, 1))


def may_be_counts(moments: Moments) -> list[bool]:
    return (moments.darkest >= 0).all(1).tolist()


def has_8_bits(images: Tensor) -> Tensor:
    values = flat(images.detach())
    levels = 255 * values[:, :: (values.shape[1] // _MOST_SAMPLES) | 1]
    return ((levels - levels.round()).abs().amax(1) < 1e-3) & (levels.amax(1) < 255.5)


def with_white(
    scene: Scene, images: Tensor, white: bool | None, may_guess: bool, blown: list[int]
) -> Scene:
    """With 1 as its upper bound if that is known to be white.

    The guess "white" takes it for that in an image of 8 bits, and in one that was clipped there.
    """
    if not (white or (may_guess and readable(images))):
        return scene
    has_top = scene.brightest <= 1
    if not white:
        is_known = has_8_bits(images)
        if any(blown):
            is_known |= (scene.brightest == 1) & (scene.brightest.new_tensor(blown) > 0)
        has_top &= is_known
    return scene._replace(upper=torch.where(has_top & scene.upper.isinf(), 1, scene.upper))
