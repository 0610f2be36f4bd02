"""Choosing a blur: none, one of a few families, a kernel of any shape, or one that varies.

A hypothesis takes the place of a simpler one only if the criterion's windows agree that it is
better. The constants were chosen with simulated blurs; docs/unknown-blur.md says of what.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.blind import families, free_form, lens, shaping, turning
from torchdr.imaging.blind.cartoon import Picture
from torchdr.imaging.blind.criterion import Evidence, lower_confidence_bound
from torchdr.imaging.blind.finding import Hypothesis
from torchdr.imaging.blind.region import Region

NODES = 5
"""Along each side of an estimated grid."""

# The lead that a hypothesis needs over a simpler one, in nats for each window. The first is the
# price of a few more numbers, or of a roll, and the second that of a whole kernel.
_PRICE_OF_A_FAMILY = 0.25
_PRICE_OF_FREE_FORM = 1.0
# Room to spare lets a kernel of free form stray, and too little cuts it short. So two sizes are
# tried, and more if their kernels are not alike. They are shares of the usual size,
_SIZES = ((1.0, 0.55), (1.4, 0.8, 0.3))
_ALIKE = 0.9
# which is so many pixels, or this share of the image's side.
_USUAL_SIZE = 101
_USUAL_SHARE = 0.22
# A blur that varies is judged by more windows, so that they reach into the corners.
_WINDOWS_OF_THE_FRAME = 64
# Every other window serves to fit a few numbers, so that the rest can speak against them.
_FITTED, _HELD_OUT = slice(0, None, 2), slice(1, None, 2)


class Uniform(NamedTuple):
    """The best of the blurs that are the same everywhere, and the rivals that others start from."""

    chosen: Hypothesis
    """Its kind may be "sharp" or "not understood"."""
    gaussian: Hypothesis
    streak: Hypothesis
    shake: Hypothesis


def uniform(region: Region, evidence: Evidence, size: int | None) -> Uniform:
    most = size or min(region.grey.shape) // 3
    sharp = Hypothesis("sharp", 0, torch.ones(1, 1))
    gaussian, _, streak = simple = families.best_of_each(evidence.part(_FITTED), most)
    scores = evidence.for_each([each.kernel for each in (sharp, *simple)])
    best = 1 + int(scores[1:].sum(1).argmax())
    best = best if lower_confidence_bound(scores[best], scores[0]) > _PRICE_OF_A_FAMILY else 0
    chosen = (sharp, *simple)[best]

    shake = _free_form(region, evidence, size)
    own, rival = evidence.reduced().for_each([shake.kernel, chosen.kernel])
    # A fit that fell short of its price still shows that something is amiss.
    doubt = (
        (evidence.for_any_blur() - scores[best]).mean().maximum((own - rival).mean() * (not best))
    )
    if lower_confidence_bound(own, rival) > _PRICE_OF_FREE_FORM:
        chosen = shake
    elif doubt > _PRICE_OF_FREE_FORM:
        chosen = sharp._replace(kind="not understood")
    return Uniform(chosen, gaussian, streak, shake)


def _free_form(region: Region, evidence: Evidence, size: int | None) -> Hypothesis:
    """Search with several sizes in a reduced image, and finish the likeliest kernel."""
    picture, side = Picture(region), min(region.grey.shape)
    usual = min(size, side // 2) if size else min(_USUAL_SIZE, _USUAL_SHARE * side)
    fits: list[free_form.Fit] = []
    rough: list[Tensor] = []
    for shares in [(1.0,)] if size else _SIZES:
        fits += [free_form.Fit(picture, max(round(each * usual), 3)) for each in shares]
        rough += [each.up_to(free_form.SEARCHED_SCALE) for each in fits[len(rough) :]]
        if shaping.likeness(rough[0], rough[-1]) > _ALIKE:
            break
    kernel = fits[int(evidence.coarsest().for_each(rough).sum(1).argmax())].up_to(1)
    return Hypothesis("shake", max(kernel.shape), kernel)


def varying(frame: Region, rivals: Uniform, is_expected: bool) -> Hypothesis:
    """A blur that varies over the whole `frame`, if one is better than the uniform choice.

    If it `is_expected`, both models are fitted, and they need not pay their price.
    """
    evidence, chosen = Evidence.of(frame, _WINDOWS_OF_THE_FRAME), rivals.chosen
    places = (torch.linspace(0, side - 1, NODES).to(frame.grey) for side in frame.grey.shape)
    nodes = torch.cartesian_prod(*places)
    price = 0 if is_expected else _PRICE_OF_A_FAMILY

    own, round_blur = evidence.for_each([chosen.kernel, rivals.gaussian.kernel])
    if is_expected or lower_confidence_bound(own, round_blur) < _PRICE_OF_FREE_FORM:
        found = lens.fitted(evidence.part(_FITTED), frame.grey.shape, rivals.gaussian.size)
        if lower_confidence_bound(evidence.in_place(found.kernels_at), own) > price:
            return Hypothesis("lens", max(found[1:]), _as_grid(found.kernels_at(nodes)))

    if not (is_expected or chosen.kind in ("streak", "shake")):
        return chosen
    coarse, sides = evidence.reduced(), frame.grey.shape
    held_out, shake = coarse.part(_HELD_OUT), rivals.shake.kernel
    paths = turning.steady(coarse.part(_FITTED), shake, rivals.streak, sides)
    still, rolling = (held_out.in_place(each.kernels_at) for each in paths)
    if not is_expected and lower_confidence_bound(still, rolling) > 0:
        return chosen
    paths = [paths[1], turning.refined(paths[int(rolling.sum() > still.sum())], frame)]
    scores = [coarse.in_place(each.kernels_at) for each in paths]
    best, own = (
        int(lower_confidence_bound(scores[1], scores[0]) > 0),
        coarse.for_each([chosen.kernel])[0],
    )
    if not lower_confidence_bound(scores[best], own) > price:
        return chosen
    grid = _as_grid(paths[best].kernels_at(nodes))
    return Hypothesis("roll", max(grid.shape[2:]), grid)


def _as_grid(kernels: Tensor) -> Tensor:
    return shaping.trimmed(kernels).unflatten(0, (NODES, NODES))
