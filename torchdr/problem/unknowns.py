"""Several unknowns as one, so that the methods only ever meet one tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr.core.batch import norm, per_sample, precise
from torchdr.core.blocks import Blocks
from torchdr.functions.block_sum import BlockOperator
from torchdr.operators import LinearOperator
from torchdr.operators.block_row import BlockRow
from torchdr.problem.rewriting import Rewriting, Scales
from torchdr.problem.statement import Problem

# Units that differ by less than this factor are left alone: the solves are then no shorter.
_LEAST_RATIO = 4
# The sizes of the data only settle what the operators leave open, so they count this little.
_WEIGHT_OF_DATA = 0.01


class Joining(Rewriting):
    """Lays the unknowns end to end, each in its own unit if (B, unknowns) `units` are given."""

    def __init__(self, unknowns: Sequence[Tensor], terms: int, units: Tensor | None = None) -> None:
        self.unknowns, self.blocks, self.units = unknowns, Blocks.of(unknowns), units
        self.known: dict[LinearOperator, LinearOperator] = {}
        if units is not None:
            columns = [units[:, j, None].expand(-1, n) for j, n in enumerate(self.blocks.sizes)]
            self.scales = Scales(torch.cat(columns, 1), (units.new_ones(()),) * terms)
            self.note = (
                "The unknowns differ in scale, so each was solved for in a unit of its own; "
                "rescale=False turns that off."
            )

    def problem(self, problem: Problem) -> Problem:
        return problem.joined(self.unknowns, self.units, self.known)

    def start(self, x: Sequence[Tensor]) -> Tensor:
        joined = self.blocks.join(x)
        return joined if self.scales is None else joined / self.scales.columns

    def primal(self, x: Tensor) -> tuple[Tensor, ...]:
        parts = self.blocks.split(x if self.scales is None else x * self.scales.columns)
        return tuple(each.contiguous() for each in parts)


@torch.no_grad()
def find_units(problem: Problem, unknowns: Sequence[Tensor]) -> Tensor | None:
    """Powers of 2 that give the operators of each term like norms, or None if they have those.

    They fit log(unitⱼ·‖Lᵢⱼ‖) to a level for each term, by least squares, as Curtis and Reid scale a
    matrix. So a change of an unknown's units changes its factor by just that much.
    """
    joined, count = problem.joined(unknowns), len(unknowns)
    assert isinstance(joined.f, BlockOperator)
    evidence = []  # Each entry: how much it counts, and what some units should be proportional to.
    for term in joined.terms:
        row = term.operator
        assert isinstance(row, BlockRow)
        pairs = zip(row.places, row.operators, strict=True)
        if len(row.places) > 1:
            evidence.append((1.0, {j: 1 / L.quick_norm_for(unknowns[j]) for j, L in pairs}))
    sizes = {
        j: norm(x).maximum(f.typical_norm(x)) / math.sqrt(x[0].numel())
        for j, (f, x) in enumerate(zip(joined.f.parts, unknowns, strict=True))
    }
    like = precise(unknowns[0].real.new_zeros(len(unknowns[0]), count))
    system, target = like.diag_embed(), like.clone()
    for weight, wanted in (*evidence, (_WEIGHT_OF_DATA**2, sizes)):
        logs = torch.full_like(like, math.nan)
        for j, value in wanted.items():
            logs[:, j] = value.log()
        counts = logs.isfinite().to(like)
        shares = counts / counts.sum(1, keepdim=True).clamp_min(1)
        centring = weight * (counts.diag_embed() - counts[:, :, None] * shares[:, None])
        system += centring
        target += (centring * logs.nan_to_num(0, 0, 0)[:, None]).sum(2)
    logs = (torch.linalg.pinv(system, hermitian=True) * target[:, None]).sum(2)
    is_uneven = logs.amax(1) - logs.amin(1) > math.log(_LEAST_RATIO)
    if not is_uneven.any():
        return None
    units = (logs * per_sample(is_uneven, logs) / math.log(2)).round().exp2()
    return units.to(unknowns[0].real.dtype)
