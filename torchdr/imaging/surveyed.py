"""Restoring an image that is never in memory whole: it is decided on once, from a sample."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchdr.imaging.checked_kernel import checked
from torchdr.imaging.chunks import solve_in_chunks
from torchdr.imaging.decisions import STUCK, decide
from torchdr.imaging.measure import faults, masks
from torchdr.imaging.measure.scene import Moments
from torchdr.imaging.models.base import Model
from torchdr.imaging.options import Details, Options
from torchdr.imaging.restore import solving, with_padding_kept


class Surveyed:
    """For one image of these `sides`, with these `moments`. Its channels are not taken apart."""

    def __init__(
        self,
        sample: Tensor,
        seen: Tensor | None,
        moments: Moments,
        sides: Sequence[int],
        kernel: Tensor,
        model: Model,
        options: Options,
    ) -> None:
        options.check(model)
        self.model, self.options = model, options
        with solving(sample, options):
            sample = sample.double() if moments.needs_double() else sample
            like = sample.new_zeros(()).expand(*sample.shape[:2], *sides)
            blurring = checked(kernel, like, "background" in options.allowed)
            sample = sample if seen is None else masks.filled(sample, seen)
            moments = Moments(*(each.to(sample) for each in moments))
            ((_, task, (details,)),) = decide(
                sample, blurring, seen, moments, model, options.without("stuck")
            )
        self.task = task._replace(observed=sample.new_empty(0), seen=None)
        self.details = details.adding(blurring.guesses)

    def restore(self, tile: Tensor, seen: Tensor | None) -> tuple[Tensor, Details]:
        """Padding and stuck pixels are found in each tile, by the noise of the whole."""
        task, guesses, details = self.task, self.options.allowed, self.details
        with solving(tile, self.options):
            observed = tile.to(task.observed)
            data = (
                masks.without_padding(observed, task.kernel, seen) if "padding" in guesses else seen
            )
            observed = observed if data is None else masks.filled(observed, data)
            if "stuck" in guesses and self.model.minds_outliers:
                observed, (count,) = faults.without_stuck_pixels(
                    observed, task.kernel, task.scene.noise
                )
                details = details.adding({"stuck": STUCK.format("some")} if count else {})
            task = task._replace(observed=observed, seen=data)
            result = solve_in_chunks(self.model, task, 2 * max(tile.shape[2:]), None).to(tile.dtype)
            result, (kept,) = with_padding_kept(result, [details], tile, seen, data)
        # Tiles overlap, so their counts do not add up.
        padding = {"padding": masks.NOTE.format("some")} if "padding" in kept.guesses else {}
        return result, replace(kept, unseen=0).adding(padding)
