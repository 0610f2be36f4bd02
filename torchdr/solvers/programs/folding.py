"""Merging two of torch's kernels into one, where a constant number makes that possible.

The step itself cannot do so: it must not read its tensors' values on the host.
"""

from collections import Counter

from torch import Tensor

from torchdr.solvers.programs.program import Call, Place, Program

_FACTORS: dict[object, str] = {"aten.add.Tensor": "alpha", "aten.addcmul.default": "value"}


def folded(program: Program) -> Program:
    uses = Counter(place.block for call in program.calls for place in call.uses)
    uses.update(place.block for place in program.results)
    calls: list[Call] = []
    for call in program.calls:
        if calls and (merged := _clamp(calls[-1], call) or _scaled_sum(calls[-1], call, uses)):
            calls[-1] = merged
        else:
            calls.append(call)
    return program._replace(calls=calls)


def _clamp(first: Call, second: Call) -> Call | None:
    """Both bounds at once."""
    if (first.kernel, second.kernel) != ("aten.clamp_min.Tensor", "aten.clamp_max_.Tensor"):
        return None
    (x, lower), (clamped, upper) = first.args, second.args
    if not (_is_number(lower) and _is_number(upper) and first.creates == [clamped]):
        return None
    if (x.shape, x.dtype) != (clamped.shape, clamped.dtype):
        return None
    return first._replace(kernel="aten.clamp.default", args=[x, lower.item(), upper.item()])


def _scaled_sum(first: Call, second: Call, uses: Counter[int]) -> Call | None:
    """a + k·x, or a + (k·x)·b, where nothing else reads k·x."""
    keyword = _FACTORS.get(second.kernel)
    if first.kernel != "aten.mul.Tensor" or keyword is None or not _is_number(first.args[0]):
        return None
    (factor, x), [product] = first.args, first.creates
    (total, term, *rest), sole_use = second.args, uses[product.block] == 1
    if not (isinstance(term, Place) and term == product and sole_use):
        return None
    if (x.shape, x.dtype) != (product.shape, product.dtype):
        return None
    return second._replace(
        args=[total, x, *rest],
        kwargs={keyword: second.kwargs.get(keyword, 1) * factor.item()},
        uses=[x if place == product else place for place in second.uses],
    )


def _is_number(value: object) -> bool:
    """A tensor among a call's arguments is a constant: each other one has become a `Place`."""
    return isinstance(value, Tensor) and value.numel() == 1
