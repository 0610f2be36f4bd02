"""Choosing a blur: none, one of a few families, a kernel of any shape, or one that varies.

A hypothesis takes the place of a simpler one only if the criterion's windows agree that it is
better. The constants were chosen with simulated blurs; docs/deblurring.md names the photographs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdr.imaging.blind import families, free_form, lens, shaping, turning
from torchdr.imaging.blind.cartoon import Picture
from torchdr.imaging.blind.criterion import Evidence, lead
from torchdr.imaging.blind.finding import Hypothesis
from torchdr.imaging.blind.region import Region

NODES = 5
"""Along each side of an estimated grid."""

# The lead that a hypothesis needs over a simpler one, in nats for each window. The first is the
# price of a family's few numbers, and the second that of a whole kernel, or of a camera's path.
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
# Every other window serves to fit, and the rest to judge.
_FITTED, _HELD_OUT = slice(0, None, 2), slice(1, None, 2)


class Uniform(NamedTuple):
    """The best of the blurs that are the same everywhere, and the rivals that others start from."""

    chosen: Hypothesis
    """Its kind may be "sharp" or "not understood"."""
    gaussian: Hypothesis
    streak: Hypothesis
    shake: Hypothesis


def uniform(region: Region, size: int | None) -> Uniform:
    evidence, most = Evidence.of(region), size or min(region.grey.shape) // 3
    sharp = Hypothesis("sharp", 0, torch.ones(1, 1))
    gaussian, _, streak = simple = families.best_of_each(evidence.part(_FITTED), most)
    scores = evidence.for_each([each.kernel for each in (sharp, *simple)])
    best = 1 + int(scores[1:].sum(1).argmax())
    best = best if lead(scores[best], scores[0]) > _PRICE_OF_A_FAMILY else 0
    chosen = (sharp, *simple)[best]

    shake = _free_form(region, evidence, size)
    own, rival = evidence.reduced().for_each([shake.kernel, chosen.kernel])
    # A fit that fell short of its price still shows that something is amiss.
    doubt = (
        (evidence.for_any_blur() - scores[best]).mean().maximum((own - rival).mean() * (not best))
    )
    if lead(own, rival) > _PRICE_OF_FREE_FORM:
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

    held_out = evidence.part(_HELD_OUT)
    own, round_blur = held_out.for_each([chosen.kernel, rivals.gaussian.kernel])
    if is_expected or lead(own, round_blur) < _PRICE_OF_FREE_FORM:
        found = lens.fitted(evidence.part(_FITTED), frame.grey.shape, rivals.gaussian.size)
        if lead(held_out.in_place(found.kernels_at), own) > _PRICE_OF_A_FAMILY * (not is_expected):
            return Hypothesis("lens", max(found[1:]), _as_grid(found.kernels_at(nodes)))

    if not (is_expected or chosen.kind in ("streak", "shake")):
        return chosen
    coarse = evidence.reduced()
    path, may_roll = _steady_roll(coarse, frame, rivals)
    if is_expected or may_roll:
        path, own = turning.refined(path, frame), coarse.for_each([chosen.kernel])[0]
        if lead(coarse.in_place(path.kernels_at), own) > _PRICE_OF_FREE_FORM * (not is_expected):
            grid = _as_grid(path.kernels_at(nodes))
            return Hypothesis("roll", max(grid.shape[2:]), grid)
    return chosen


def _steady_roll(evidence: Evidence, frame: Region, rivals: Uniform) -> tuple[turning.Path, bool]:
    """The likeliest path with a steady roll or none, and whether a roll cannot be ruled out."""
    starts = [
        turning.steady_rolls(a.kernel.to(frame.grey), frame.grey.shape)
        for a in (rivals.shake, rivals.streak)
    ]
    fitted, held_out = evidence.part(_FITTED), evidence.part(_HELD_OUT)
    scores = torch.stack(
        [fitted.in_place(path.kernels_at).sum() for each in starts for path in each]
    )
    table = scores.view(len(starts), -1).tolist()
    paths, row = max(zip(starts, table, strict=True), key=lambda each: max(each[1]))
    rolling = paths[row.index(max(row[1:]), 1)]
    still_leads = lead(*(held_out.in_place(each.kernels_at) for each in (paths[0], rolling)))
    return paths[row.index(max(row))], still_leads <= 0


def _as_grid(kernels: Tensor) -> Tensor:
    return shaping.trimmed(kernels).unflatten(0, (NODES, NODES))
