"""Choosing a blur: none, one of a few families, a kernel of any shape, or one that varies.

A hypothesis takes the place of a simpler one only if the criterion's windows agree that it is
better. The constants were chosen with simulated blurs; docs/unknown-blur.md says of what.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdr.functions import L21
from torchdr.imaging.blind import families, free_form, lens, shaping, turning
from torchdr.imaging.blind.cartoon import Picture
from torchdr.imaging.blind.criterion import Evidence, lower_confidence_bound
from torchdr.imaging.blind.finding import Hypothesis
from torchdr.imaging.blind.region import Region, normalised
from torchdr.imaging.models.variational import TV
from torchdr.imaging.options import Options
from torchdr.imaging.restore import restore
from torchdr.operators import Gradient

NODES = 5
"""Along each side of an estimated grid."""
KERNEL_ERROR = 0.022
"""An estimate's error acts as noise of this share of the image's contrast."""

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

    search = _FreeForm(region, evidence, size)
    shake = search.likeliest()
    own, rival = evidence.reduced().for_each([shake.kernel, chosen.kernel])
    # A fit that fell short of its price still shows that something is amiss.
    doubt = (
        (evidence.for_any_blur() - scores[best]).mean().maximum((own - rival).mean() * (not best))
    )
    not_understood = sharp._replace(kind="not understood")
    if lower_confidence_bound(own, rival) > _PRICE_OF_FREE_FORM:
        # A kernel that was found only in part leaves the rest of the blur behind.
        candidates = itertools.chain([shake], search.others())
        chosen = next((a for a in candidates if not _leaves_blur(region, a)), not_understood)
    elif doubt > _PRICE_OF_FREE_FORM or (best and _leaves_rings(region, chosen)):
        chosen = not_understood
    return Uniform(chosen, gaussian, streak, chosen if chosen.kind == "shake" else shake)


class _FreeForm:
    """Searches with several sizes in a reduced image, and finishes only the likeliest kernels."""

    def __init__(self, region: Region, evidence: Evidence, size: int | None) -> None:
        self.picture, side, self.evidence = Picture(region), min(region.grey.shape), evidence
        self.usual = min(size, side // 2) if size else min(_USUAL_SIZE, _USUAL_SHARE * side)
        self.waiting = [(1.0,)] if size else list(_SIZES)
        self.fits: list[free_form.Fit] = []
        self.rough: list[Tensor] = []

    def likeliest(self) -> Hypothesis:
        self._search()
        if shaping.likeness(self.rough[0], self.rough[-1]) <= _ALIKE:
            self._search()
        return self._finished()

    def others(self) -> Iterator[Hypothesis]:
        self._search()
        for _ in self.fits[:2]:
            yield self._finished()

    def _search(self) -> None:
        for share in self.waiting.pop(0) if self.waiting else ():
            self.fits.append(free_form.Fit(self.picture, max(round(share * self.usual), 3)))
            self.rough.append(self.fits[-1].up_to(free_form.SEARCHED_SCALE))

    def _finished(self) -> Hypothesis:
        best = int(self.evidence.coarsest().for_each(self.rough).sum(1).argmax())
        del self.rough[best]
        kernel = self.fits.pop(best).up_to(1)
        return Hypothesis("shake", max(kernel.shape), kernel)


def _leaves_blur(region: Region, found: Hypothesis) -> bool:
    """Whether the restored region is more like blurred photographs than like sharp ones."""
    left = Evidence.of(region._replace(grey=normalised(_restored(region, found)))).reduced()
    as_sharp = left.for_each([torch.ones(1, 1)])[0]
    return bool((left.for_any_blur() - as_sharp).mean() > _PRICE_OF_FREE_FORM)


def _leaves_rings(region: Region, found: Hypothesis) -> bool:
    """The right kernel makes edges steeper, and adds little to the coarse total variation."""
    both = avg_pool2d(torch.stack([region.grey, _restored(region, found)])[:, None], 4)
    before, after = L21()(Gradient()(both))
    return bool(after > 3 * before)


def _restored(region: Region, found: Hypothesis) -> Tensor:
    options = Options(bounds=(-math.inf, math.inf), guesses=False, kernel_error=KERNEL_ERROR)
    return restore(region.grey[None, None], found.kernel, TV(), options)[0][0, 0]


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
        of_lens = evidence.in_place(found.kernels_at)
        # A lens's corners can pass for a streak. If the two tie, the lens need only beat no blur.
        if chosen.kind == "streak" and (of_lens - own).mean() > -price:
            own = evidence.for_each([frame.grey.new_ones(1, 1)])[0]
        if _wins(evidence, found.kernels_at, of_lens, own, nodes, price):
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
    if not _wins(coarse, paths[best].kernels_at, scores[best], own, nodes, price):
        return chosen
    grid = _as_grid(paths[best].kernels_at(nodes))
    return Hypothesis("roll", max(grid.shape[2:]), grid)


def _wins(
    evidence: Evidence,
    kernels_at: Callable[[Tensor], Tensor],
    scores: Tensor,
    uniform: Tensor,
    nodes: Tensor,
    price: float,
) -> bool:
    """A blur that varies must beat the `uniform` scores, and those of its own middle kernel."""
    middle = kernels_at(nodes[len(nodes) // 2, None])
    is_better = (scores - evidence.under(middle)[0]).mean() > price
    return bool(is_better) and lower_confidence_bound(scores, uniform) > price


def _as_grid(kernels: Tensor) -> Tensor:
    return shaping.trimmed(kernels).unflatten(0, (NODES, NODES))
