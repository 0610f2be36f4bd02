"""The problem: minimise f(x) + Σᵢ (gᵢ □ lᵢ)(Lᵢx − rᵢ) − ⟨x, z⟩, or its monotone inclusion."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdr.core.batch import aligned, at_least_single, dot, in_precision_of, norm, precise
from torchdr.core.checks import as_data, check_broadcasts, readable
from torchdr.core.component import Component, ComponentList
from torchdr.functions import Function, MonotoneOperator, Zero
from torchdr.functions.infconv import best_split
from torchdr.operators import Identity, LinearOperator

# With so small a step, a prox is the projection onto the function's domain.
_VANISHING_STEP = 1e-15
# The shape of the last x, and whether it was complex, for `dual_objective`. They are kept here, so
# that solving changes no problem.
_LAST_INPUTS: WeakKeyDictionary["Problem", tuple[tuple[int, ...], bool]] = WeakKeyDictionary()

Prepared = dict[LinearOperator, tuple[LinearOperator, Tensor]]
"""For each operator, its prepared copy and its image of zero."""


class Term(Component):
    """g(Lx − r), or (g □ l)(Lx − r) with the infimal convolution (g □ l)(u) = min g(u − y) + l(y).

    Args:
        g: A function, or a monotone operator.
        operator: L. By default the identity.
        offset: r, which broadcasts against Lx.
        infconv: l. For monotone operators, □ is their parallel sum.

    Example:
        >>> Term(fn.L1(), 2 * op.Identity(), offset=1.0).argument(torch.tensor([[3.0]]))
        tensor([[5.]])
    """

    offset: Tensor | None
    dual_shape: torch.Size | None = None
    """The shape of Lx, in a prepared copy."""
    dual_dtype: torch.dtype | None = None

    def __init__(
        self,
        g: MonotoneOperator,
        operator: LinearOperator | None = None,
        *,
        offset: Tensor | float | None = None,
        infconv: MonotoneOperator | None = None,
    ) -> None:
        super().__init__()
        self.g = _checked("g", g)
        self.infconv = None if infconv is None else _checked("infconv", infconv)
        if operator is not None and not isinstance(operator, LinearOperator):
            raise TypeError(
                f"operator must be a LinearOperator, not {type(operator).__name__}; "
                "wrap a tensor in operators.Matrix, or a function in operators.FromCallable"
            )
        self.operator = Identity() if operator is None else operator
        self.store("offset", None if offset is None else as_data("offset", offset))

    def argument(self, x: Tensor) -> Tensor:
        """Lx − r."""
        image = self.operator(x)
        return image if self.offset is None else image - aligned(self.offset, image, "offset")

    def zero_dual(self, x: Tensor) -> Tensor:
        if self.dual_shape is None:
            return torch.zeros_like(self.argument(x), memory_format=torch.contiguous_format)
        return x.new_zeros(self.dual_shape, dtype=self.dual_dtype)

    def prepare(self, x: Tensor, known: Prepared) -> "Term":
        if self.operator not in known:
            operator = self.operator.cast_like(x).prepare(x)
            known[self.operator] = operator, in_precision_of(x, operator(x))
        operator, u = known[self.operator]
        cast = self._replace(operator=Identity()).cast_like(x)
        u = cast.argument(u)
        g, infconv = (None if h is None else h.prepare(u) for h in (cast.g, cast.infconv))
        return cast._replace(
            operator=operator, g=g, infconv=infconv, dual_shape=u.shape, dual_dtype=u.dtype
        )


class Problem(Component):
    """Minimise f(x) + Σᵢ termᵢ(x) − ⟨x, linear⟩, for each sample of a batch by itself.

    With monotone operators in place of functions: find x with linear ∈ f(x) + Σᵢ termᵢ(x).

    Args:
        f: A function of x itself, or None for zero.
        terms: The `Term`s, each a function of a linear map of x.
        linear: The paper's z, which broadcasts against x.

    Example:
        >>> problem = Problem(fn.L1(0.5), [Term(fn.SquaredL2(), offset=3.0)])
        >>> problem.objective(torch.tensor([[1.0], [2.0]]))
        tensor([2.5000, 1.5000])
    """

    linear: Tensor | None
    _input_shape: tuple[int, ...] | None = None  # Only pickles of release 0.1 have one.

    def __init__(
        self,
        f: MonotoneOperator | None,
        terms: Iterable[Term] = (),
        *,
        linear: Tensor | None = None,
    ) -> None:
        super().__init__()
        terms = [terms] if isinstance(terms, Term) else list(terms)
        for index, term in enumerate(terms):
            if not isinstance(term, Term):
                raise TypeError(f"terms[{index}] must be a Term, not {type(term).__name__}")
        self.f = Zero() if f is None else _checked("f", f)
        self.terms: ComponentList[Term] = ComponentList(terms)
        self.store("linear", None if linear is None else as_data("linear", linear))

    @property
    def has_infconv(self) -> bool:
        return any(term.infconv is not None for term in self.terms)

    def objective(self, x: Tensor, *, slack: float = 1e-4) -> Tensor:
        """The objective of each sample, of shape (B,).

        Solvers meet a term's constraint only in the limit, so an argument within `slack`,
        relatively, of a function's domain counts as being at the nearest point inside.
        """
        x = at_least_single(x)
        f = _function(self.f)
        value = _lenient(f, f.prox, x, slack * norm(x))
        for term in self.terms:
            g, u = _function(term.g), term.argument(x)
            reach = slack * norm(u)
            if term.offset is not None:
                reach = reach + slack * norm(aligned(term.offset, u, "offset").expand_as(u))
            if slack and readable(u) and not g(u).isfinite().all():
                reach = reach.maximum(slack * term.operator.norm_bound_for(x).to(reach) * norm(x))
            if term.infconv is not None:
                ell = _function(term.infconv)
                u, rest = best_split(g, ell, u)
                value = value + _lenient(ell, ell.prox, rest, reach)
            value = value + _lenient(g, g.prox, u, reach)
        return value if self.linear is None else value - dot(x, aligned(self.linear, x, "linear"))

    def dual_objective(
        self, v: Sequence[Tensor], shape: Sequence[int] | None = None, *, slack: float = 1e-4
    ) -> Tensor:
        """−f*(z − Σ Lᵢ*vᵢ) − Σ [gᵢ*(vᵢ) + lᵢ*(vᵢ) + ⟨vᵢ, rᵢ⟩], which is −∞ for an infeasible v.

        `shape` is that of x, and defaults to the last that this problem was solved for.
        `slack` is as in `objective`; with `slack=0` the value is a true lower bound.
        """
        if len(v) != len(self.terms) or not v:
            raise ValueError(f"v must hold one tensor for each of the {len(self.terms)} terms")
        v = [at_least_single(dual) for dual in v]
        last, is_complex = _LAST_INPUTS.get(
            self, (self._input_shape, any(map(Tensor.is_complex, v)))
        )
        shape = (len(v[0]), *(shape or last or self._guess_input_shape(v))[1:])
        zero = v[0].real.new_zeros(())
        like = (torch.complex(zero, zero) if is_complex else zero).expand(shape)
        adjoints = [
            t.operator.adjoint_for(dual, like) for t, dual in zip(self.terms, v, strict=True)
        ]
        if self.linear is not None:
            adjoints.append(-aligned(self.linear, adjoints[0], "linear").expand(shape))
        f, forces = _function(self.f), torch.stack(adjoints)
        reach = slack * torch.stack([norm(each) for each in adjoints]).amax(0)
        value = -_lenient(f.conjugate, f.prox_conjugate, -forces.sum(0), reach)
        for term, dual in zip(self.terms, v, strict=True):
            for part in (term.g,) if term.infconv is None else (term.g, term.infconv):
                h = _function(part)
                value = value - _lenient(h.conjugate, h.prox_conjugate, dual, slack * norm(dual))
            if term.offset is not None:
                value = value - dot(dual, aligned(term.offset, dual, "offset"))
        return value

    def adjoint_sum(self, v: Sequence[Tensor], x: Tensor) -> Tensor:
        """Σ Lᵢ*vᵢ, in the shape of `x`."""
        parts = (t.operator.adjoint(dual, x.shape) for t, dual in zip(self.terms, v, strict=True))
        return functools.reduce(torch.add, parts) if v else torch.zeros_like(x)

    def norm_bounds(self, x: Tensor, known: dict[LinearOperator, Tensor] | None = None) -> Tensor:
        """Each ‖Lᵢ‖ in float64: (terms,), or (B, terms) if an operator differs between samples."""
        known = {} if known is None else known
        for term in self.terms:
            if term.operator not in known:
                known[term.operator] = precise(term.operator.norm_bound_for(x), x.device)
        bounds = [known[term.operator] for term in self.terms]
        if not bounds:
            return precise(x.real.new_zeros(0))
        return torch.stack(torch.broadcast_tensors(*bounds), -1)

    def prepare(self, x: Tensor, known: Prepared | None = None) -> "Problem":
        """Check the shapes, and return a copy on x's device with work done in advance.

        Problems that are given the same `known` share the work on their common operators.
        """
        if self.linear is not None:
            check_broadcasts("linear", self.linear.shape, x.shape)
        if torch.compiler.is_compiling():
            return self
        _LAST_INPUTS[self] = tuple(x.shape), x.is_complex()
        cast, blank = self._replace(terms=ComponentList()).cast_like(x), torch.zeros_like(x)
        known, terms = {} if known is None else known, []
        for index, term in enumerate(self.terms):
            try:
                terms.append(term.prepare(blank, known))
            except ValueError as error:
                raise ValueError(
                    f"terms[{index}], with x of shape {tuple(x.shape)}: {error}"
                ) from error
        return cast._replace(f=cast.f.prepare(blank), terms=ComponentList(terms))

    def _guess_input_shape(self, v: Sequence[Tensor]) -> tuple[int, ...]:
        for term, dual in zip(self.terms, v, strict=True):
            if shape := term.operator.input_shape(dual.shape):
                return tuple(shape)
        raise ValueError("the shape of x does not follow from v: pass shape=x.shape")


def _checked(name: str, value: Any) -> MonotoneOperator:
    if not isinstance(value, MonotoneOperator):
        raise TypeError(
            f"{name} must be a Function or MonotoneOperator, not {type(value).__name__}; "
            "wrap a network in functions.PlugIn"
        )
    return value


def _function(part: MonotoneOperator) -> Function:
    if not isinstance(part, Function):
        raise TypeError(f"the problem has no objective: {type(part).__name__} is not a function")
    return part


def _lenient(
    value_of: Callable[[Tensor], Tensor],
    prox: Callable[[Tensor, Tensor], Tensor],
    u: Tensor,
    reach: Tensor,
) -> Tensor:
    """The value at `u` or, if that is infinite, at a point of the domain within `reach`."""
    value = value_of(u)
    if not readable(value) or not value.isinf().any():
        return value
    inside = prox(u, u.real.new_full((), _VANISHING_STEP))
    return torch.where(value.isinf() & (norm(u - inside) <= reach), value_of(inside), value)
