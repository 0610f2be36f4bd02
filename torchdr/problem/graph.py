"""The splitting on the graph of the operators, which is ADMM with one Fourier solve in each step.

The new unknown is the stack of the aᵢLᵢx and of a₀x. Its f is the indicator of the graph: the
subspace of all such stacks. Its one term has the identity as its operator, and applies each gᵢ,
and the old f, to its own block. The steps (τ, σ) become the gains, with aᵢ²/a₀² = τσᵢ, so any
steps converge.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdr import functions as fn
from torchdr import operators as op
from torchdr.core.batch import aligned, blank, norm, per_sample, ratio
from torchdr.core.blocks import Blocks
from torchdr.core.checks import trusting_values
from torchdr.core.component import ComponentList, is_builtin
from torchdr.core.precision import product
from torchdr.functions.base import zero_or_infinity
from torchdr.functions.block_sum import block_sum
from torchdr.operators.base import Response
from torchdr.problem.normal_form import normal_function, normal_operator
from torchdr.problem.rewriting import Duals, Rewriting
from torchdr.problem.statement import Problem, Term


class GraphSplitting(Rewriting):
    """For a real x, τ of shape (B,) and σ of shape (B, terms). The first term keeps its units."""

    prepares = True

    def __init__(self, problem: Problem, x: Tensor, tau: Tensor, sigma: Tensor) -> None:
        if not problem.terms or x.is_complex():
            raise ValueError("splitting='graph' needs one real unknown and at least one term")
        self.original = problem.cast_like(x)
        weights = torch.cat([sigma, 1 / tau[:, None]], 1).to(x.dtype)
        self.gains = (weights / weights[:, :1]).sqrt()
        self.step = 1 / sigma[:, 0]
        """The new problem's τ."""
        self.graph = Graph(list(self.original.terms), x, self.gains)
        self.zeros = self.graph.blocks.split(blank(x, (len(x), sum(self.graph.blocks.sizes))))
        self.parts = [*map(self._translated, self.original.terms, self.zeros), self.original.f]
        if (linear := self.original.linear) is not None:
            aligned(linear, x, "linear")

    def problem(self, problem: Problem) -> Problem:
        blocks, linear = self.graph.blocks, self.original.linear
        if linear is not None:
            x = self.zeros[-1]
            linear = blocks.join([*self.zeros[:-1], (linear / self._gain(-1, x)).expand_as(x)])
        parts = [
            h.prepare(zeros if all(map(is_builtin, h.modules())) else torch.zeros_like(zeros))
            for h, zeros in zip(self.parts, self.zeros, strict=True)
        ]
        with trusting_values():
            term = Term(block_sum(parts, blocks, self.gains.reciprocal()))
            term.dual_shape = torch.Size([len(self.gains), sum(blocks.sizes)])
            return Problem(self.graph, [term], linear=linear)

    def start(self, x: Tensor) -> Tensor:
        """Each term's block starts at its data, so the first step is a linear restoration."""
        stack, sizes = x.new_zeros(len(x), sum(self.graph.blocks.sizes)), self.graph.blocks.sizes
        for j, data in enumerate((*map(_data_of, self.parts[:-1], self.zeros), x)):
            if data is not None:
                block = stack.narrow(1, sum(sizes[:j]), sizes[j]).view(data.shape)
                block.addcmul_(data, self._gain(j, data))
        return stack

    def primal(self, x: Tensor) -> Tensor:
        block = self.graph.blocks.split(x)[-1]
        return block / self._gain(-1, block)

    def duals(self, v: Sequence[Tensor]) -> Duals:
        blocks = self.graph.blocks.split(v[0])[:-1]
        return tuple(each * self._gain(j, each) for j, each in enumerate(blocks))

    def _gain(self, block: int, like: Tensor) -> Tensor:
        return per_sample(self.gains[:, block], like)

    @staticmethod
    def _translated(term: Term, like: Tensor) -> fn.MonotoneOperator:
        if term.offset is None:
            return term.g
        if not isinstance(term.g, fn.Function):
            raise ValueError("with splitting='graph', only a function can have an offset")
        with trusting_values():
            return fn.Translated(term.g, aligned(term.offset, like, "offset"))


class Graph(fn.Indicator):
    """The stacks (a₁L₁x, ..., aₘLₘx, a₀x), where `gains` is (B, m + 1)."""

    gains: Tensor

    def __init__(self, terms: Sequence[Term], x: Tensor, gains: Tensor) -> None:
        super().__init__()
        operators = [*(term.operator for term in terms), op.Identity()]
        responses = [_response(i, term, x) for i, term in enumerate((*terms, Term(fn.Zero())))]
        self.blocks = Blocks.of([each.image_like(x) for each in operators])
        self.responses, self.iterative = responses, not all(each.is_exact for each in responses)
        pairs = zip(operators, responses, strict=True)
        self.operators: ComponentList[op.LinearOperator] = ComponentList(
            a if its.is_exact else a.prepare(x) for a, its in pairs
        )
        self.spectra = [each.spectrum for each in responses]
        self.sides = x.shape[-max(each.dims for each in responses) :]
        if any(len(self.sides) - each.dims > 0 for each in responses if each.spectrum is not None):
            raise ValueError("with splitting='graph', a blur must span all axes of the gradients")
        self.store("gains", gains)
        self.inverse: Tensor | None = None

    def project(self, x: Tensor) -> Tensor:
        """Solves (Σaᵢ²Lᵢ*Lᵢ)x = ΣaᵢLᵢ*(block i), and returns the stack of that x.

        For a blur that varies, a typical one stands in on the left.
        """
        blocks, dims = self.blocks.split(x), tuple(range(-len(self.sides), 0))
        gains = [per_sample(each, blocks[-1]) for each in self.gains.unbind(1)]
        shape, rest = blocks[-1].shape, gains[-1] * blocks[-1]
        members = list(zip(self.operators, self.spectra, gains, blocks, strict=True))
        for operator, factor, gain, block in members[:-1]:
            if factor is None:
                rest = torch.addcmul(rest, gain, operator.adjoint(block, shape))
        spectrum = torch.fft.rfftn(rest, dim=dims)
        for _, factor, gain, block in members:
            if factor is not None:
                spectrum = spectrum + torch.fft.rfftn(block, dim=dims) * (gain * factor).conj()
        spectrum = spectrum * self._inverse(gains)
        image = torch.fft.irfftn(spectrum, self.sides)
        return self.blocks.join(
            operator(gain * image)
            if factor is None
            else torch.fft.irfftn(spectrum * (gain * factor), self.sides)
            for operator, factor, gain, _ in members
        )

    def inexact_resolvent(
        self, x: Tensor, step: Tensor, tolerance: Tensor, warm: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """One step towards the projection from the last one, with the length that is best."""
        if not self.iterative:
            return self.project(x), None
        if warm is None:
            image = self.blocks.split(x)[-1]
            gains = (per_sample(each / self.gains[:, -1], image) for each in self.gains.unbind(1))
            warm = self.blocks.join(
                a(image * gain) for a, gain in zip(self.operators, gains, strict=True)
            )
        rest = x - warm
        move = self.project(rest)
        along, length = (product(each[:, None], move[..., None])[:, 0] for each in (rest, move))
        result = torch.addcmul(warm, ratio(along, length), move)
        return result, result

    def conjugate(self, y: Tensor) -> Tensor:
        return zero_or_infinity(norm(self.project(y)), norm(y))

    def _inverse(self, gains: Sequence[Tensor]) -> Tensor:
        """1 / Σaᵢ²|Lᵢ|², found at the first use, since a backend has no use for it."""
        if self.inverse is not None and not torch.is_grad_enabled():
            return self.inverse
        pairs = zip(gains, self.responses, strict=True)
        inverse = torch.reciprocal(
            functools.reduce(
                torch.add, (gain.square() * each.power(self.sides) for gain, each in pairs)
            )
        )
        if not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            self.inverse = inverse
        return inverse


def _response(index: int, term: Term, x: Tensor) -> Response:
    core, gain, weights, sampling = normal_operator(term.operator, x)
    is_real = not any(map(Tensor.is_complex, term.operator.buffers()))
    is_plain = weights is None and sampling is None and term.infconv is None and is_real
    response = (
        core.frequency_response(x) if is_plain and is_builtin(core) and is_builtin(term) else None
    )
    if response is None:
        raise ValueError(
            f"terms[{index}] does not fit splitting='graph', which takes no infconv, and as "
            "operators only a circular Blur, a circular Gradient, a wavelet, the identity and "
            "their multiples; a mask can be the weight of the term's function"
        )
    if gain is None:
        return response
    factor, (dims, power, spectrum, is_exact) = per_sample(gain, x), response
    spectrum = None if spectrum is None else factor * spectrum
    return Response(dims, lambda sides: factor.square() * power(sides), spectrum, is_exact)


def _data_of(h: fn.MonotoneOperator, like: Tensor) -> Tensor | None:
    """Where a data term is least, and None for a penalty."""
    core, _, data, _ = normal_function(h, like)
    if isinstance(core, fn.KullbackLeibler):
        data = core.observed if data is None else data + core.observed
    return None if data is None else data.expand_as(like)
