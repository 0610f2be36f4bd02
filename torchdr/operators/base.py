"""The linear operator that users extend, and its algebra."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torchdr.core.batch import (
    Scalar,
    at_least_single,
    blank,
    in_precision_of,
    in_space_of,
    per_sample,
    precise,
    squared,
    without_autocast,
)
from torchdr.core.checks import as_data, is_plain
from torchdr.core.component import Component, is_builtin
from torchdr.operators._guard import guarded
from torchdr.operators.norms import estimated_norm, lanczos_norm

Shape = Sequence[int]

# Python's stack ends at about 300 operators inside each other, so longer chains are regrouped.
_MOST_DEPTH = 200


class Response(NamedTuple):
    """How an operator L that wraps round acts on the half spectrum of x."""

    dims: int
    """How many of the last dimensions it needs transformed."""
    power: Callable[[Shape], Tensor]
    """The half spectrum of L*L, for the sides that are transformed."""
    spectrum: Tensor | None = None
    """That of L, unless L is quicker to apply to x itself."""
    is_exact: bool = True


class LinearOperator(Component):
    """The base of linear maps L, which treat each sample of a batch by itself.

    A subclass defines `forward(x)`. Without `adjoint(y, shape)`, autograd supplies the adjoint.
    Without `norm_bound(shape)`, the norm is estimated. In both, `shape` is that of x.
    Operators combine as `A @ B`, `A + B`, `A - B`, `-A` and `2 * A`. Your methods get copies of
    their arguments, so they may work in place, and autocast does not reach them.

    Example:
        >>> class RunningSum(op.LinearOperator):
        ...     def forward(self, x):
        ...         return x.cumsum(-1)
        >>> RunningSum().adjoint(torch.ones(1, 3), (1, 3))
        tensor([[3., 2., 1.]])
    """

    # The solvers ask these of built-in operators only. A multiple or a product leaves the first
    # two to its parts.
    has_even_entries: ClassVar[bool] = False
    """Whether its rows, and its columns, are so alike in size that rescaling gains nothing."""
    is_diagonal: ClassVar[bool] = False
    _depth = 1
    _recording: dict[object, tuple[Tensor, Tensor]] | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # This package's own operators guard the few calls that autocast would touch.
        for name in () if cls.__module__.startswith("torchdr.") else ("forward", "adjoint", "gram"):
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, guarded(method))

    def forward(self, x: Tensor) -> Tensor:
        """Lx."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        """L*y, where `shape` is the shape of L's input."""
        return self._by_autograd(y, blank(y, shape))

    def adjoint_for(self, y: Tensor, x: Tensor) -> Tensor:
        """L*y for inputs like `x`. It is real if they are, even where L maps them to complex."""
        if self._lacks_adjoint:
            return self._by_autograd(y, blank(x, x.shape))
        return in_space_of(x, self.adjoint(y, x.shape))

    @property
    def _lacks_adjoint(self) -> bool:
        return type(self).adjoint is LinearOperator.adjoint

    def _by_autograd(self, y: Tensor, zeros: Tensor) -> Tensor:
        if not y.is_meta and torch.is_autocast_enabled(y.device.type):
            y, zeros = at_least_single(y), at_least_single(zeros)
        with without_autocast(y):  # The gradient may be y itself, or a view of it.
            return self._pulled_back(y, zeros).clone(memory_format=torch.contiguous_format)

    def _pulled_back(self, y: Tensor, zeros: Tensor) -> Tensor:
        if self._recording is not None and not torch.is_grad_enabled() and is_plain(y):
            # The graph of a linear map is the same at every x, so one forward pass serves a solve.
            key = (zeros.shape, zeros.dtype)
            if key not in self._recording:
                with torch.enable_grad():
                    self._recording[key] = (x := zeros.clone().requires_grad_()), self(x.clone())
            x, image = self._recording[key]
            if image.requires_grad:
                return torch.autograd.grad(image, x, in_space_of(image, y), retain_graph=True)[0]
        if (
            is_plain(y) and not torch.is_inference_mode_enabled()
        ):  # `checkpoint` refuses torch.func.
            records = torch.is_grad_enabled()
            with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, Tensor.detach):
                image = self((x := zeros.clone().requires_grad_()).clone())
            if image.requires_grad:
                return torch.autograd.grad(image, x, in_space_of(image, y), create_graph=records)[0]
        image, pull_back = torch.func.vjp(self, zeros.clone())[:2]
        result: Tensor = pull_back(in_space_of(image, y))[0]
        return result

    def norm_bound(self, shape: Shape) -> Tensor:
        """An upper bound on ‖L‖: a float64 scalar, or (B,) if L differs between samples."""
        return self._estimate_norm(self._sample_input(shape))

    def input_shape(self, output: Shape) -> Shape | None:
        """The input shape that gives this output shape, if only one does."""
        return None

    def image_like(self, x: Tensor) -> Tensor:
        """A tensor with the shape and dtype of Lx. Its values mean nothing."""
        image = self._blank_image(x) if is_builtin(self) else None
        return self(x.contiguous()) if image is None else image

    def _blank_image(self, x: Tensor) -> Tensor | None:
        """`image_like`, after the checks of `forward` but without its work."""
        return None

    def gram(self, x: Tensor) -> Tensor:
        """L*Lx."""
        return self.adjoint_for(self(x), x)

    @property
    def solves_normal_equations(self) -> bool:
        """Whether `solve_normal` is available."""
        return False

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        """(I + step·L*L)⁻¹ rhs, in closed form."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form for this")

    def prepare(self, x: Tensor) -> "LinearOperator":
        """Return this operator, or a copy with work done in advance for inputs like `x`.

        A solver uses the copy for one solve, so nothing cached outlives a change of values.
        """
        may_record = self._lacks_adjoint and is_plain(x) and not torch.is_inference_mode_enabled()
        return self._replace(_recording={}) if may_record else self

    def factorise(self, x: Tensor) -> "LinearOperator":
        """Like `prepare`, for repeated calls of `solve_normal`."""
        return self

    def norm_bound_for(self, x: Tensor) -> Tensor:
        """`norm_bound(x.shape)`; an estimate is made in the dtype and on the device of `x`."""
        if type(self).norm_bound is LinearOperator.norm_bound:
            return self._estimate_norm(x)
        bound = self.norm_bound(x.shape)
        return bound if isinstance(bound, Tensor) else exactly(bound)

    def quick_norm_for(self, x: Tensor) -> Tensor:
        """The norm that automatic steps use: the bound if that is cheap, and else an estimate."""
        if type(self).norm_bound is LinearOperator.norm_bound:
            return lanczos_norm(self, x)
        return self.norm_bound_for(x)

    def with_entries_squared(self) -> "LinearOperator | None":
        """The operator whose matrix has the squares of this one's entries, if it can be made."""
        return None

    def with_entries_scaled(self, rows: Tensor, columns: Tensor) -> "LinearOperator | None":
        """x ↦ rows ⊙ L(columns ⊙ x), if that can be as quick as L itself."""
        return None

    def frequency_response(self, x: Tensor) -> Response | None:
        """For real inputs like x, if L*L is diagonal in the Fourier basis."""
        return None

    def _sample_input(self, shape: Shape) -> Tensor:
        """Zeros where this operator's own tensors are."""
        tensors = [*self.parameters(), *self.buffers()]
        tensors = [each for each in tensors if each.is_floating_point() or each.is_complex()]
        like = max(tensors, key=Tensor.numel, default=torch.empty(0))
        return torch.zeros(tuple(shape), dtype=like.dtype, device=like.device)

    def _estimate_norm(self, like: Tensor) -> Tensor:
        return estimated_norm(self, self.gram, like, owner=self)

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        if not isinstance(inner, LinearOperator):
            return NotImplemented
        return _regrouped(Composition(self, inner))

    def __mul__(self, factor: Scalar) -> "LinearOperator":
        return NotImplemented if isinstance(factor, LinearOperator) else Scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return Scaled(self, -1.0)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _regrouped(Sum(self, other)) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other if isinstance(other, LinearOperator) else NotImplemented


class Orthogonal(LinearOperator):
    """An operator with L*L = I."""

    def norm_bound(self, shape: Shape) -> Tensor:
        return exactly(1.0)

    def input_shape(self, output: Shape) -> Shape | None:
        return output

    def gram(self, x: Tensor) -> Tensor:
        return x

    @property
    def solves_normal_equations(self) -> bool:
        return True

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        return rhs / (1 + step)

    def frequency_response(self, x: Tensor) -> Response | None:
        one = x.new_ones(())
        return Response(1, lambda sides: one)


class Identity(Orthogonal):
    """Lx = x, for x of any shape.

    Example:
        >>> op.Identity()(torch.tensor([[1.0, 2.0]]))
        tensor([[1., 2.]])
    """

    has_even_entries = is_diagonal = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return y

    def with_entries_squared(self) -> LinearOperator:
        return self

    def _blank_image(self, x: Tensor) -> Tensor:
        return x


class Scaled(LinearOperator):
    """x ↦ factor·Lx, also written `factor * L`.

    Args:
        operator: L.
        factor: A real or complex number, or (B,) with one for each sample.

    Example:
        >>> float((3 * op.Identity()).norm_bound((1, 2)))
        3.0
    """

    numbers_per_sample = ("factor",)
    has_even_entries = is_diagonal = True
    operator: LinearOperator
    factor: Tensor

    def __init__(self, operator: LinearOperator, factor: Scalar) -> None:
        super().__init__()
        self.add_module("operator", operator)
        self._depth = _depth_above(operator)
        self.store("factor", as_data("factor", factor))
        if self.factor.ndim > 1:
            raise ValueError("factor must be one number, or one for each sample; or use Diagonal")

    def forward(self, x: Tensor) -> Tensor:
        y = self.operator(x)
        return self._factor(y) * y

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        x = self.operator.adjoint(y, shape)
        return self._factor(x).conj() * x

    def adjoint_for(self, y: Tensor, x: Tensor) -> Tensor:
        if self.factor.is_complex():
            return self.operator.adjoint_for(self._factor(y).conj() * y, x)
        return self._factor(x) * self.operator.adjoint_for(y, x)

    def input_shape(self, output: Shape) -> Shape | None:
        return self.operator.input_shape(output)

    def gram(self, x: Tensor) -> Tensor:
        return squared(self._factor(x)) * self.operator.gram(x)

    def norm_bound(self, shape: Shape) -> Tensor:
        return _product(precise(self.factor.abs()), self.operator.norm_bound(shape))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return _product(precise(self.factor.abs()), self.operator.norm_bound_for(x))

    def quick_norm_for(self, x: Tensor) -> Tensor:
        return _product(precise(self.factor.abs()), self.operator.quick_norm_for(x))

    @property
    def solves_normal_equations(self) -> bool:
        return self.operator.solves_normal_equations

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        return self.operator.solve_normal(rhs, step * squared(self._factor(rhs)))

    def prepare(self, x: Tensor) -> LinearOperator:
        return self._replace(operator=self.operator.prepare(x))

    def factorise(self, x: Tensor) -> LinearOperator:
        return self._replace(operator=self.operator.factorise(x))

    def with_entries_squared(self) -> LinearOperator | None:
        inner = self.operator.with_entries_squared()
        return inner and self._replace(operator=inner, factor=self.factor.square())

    def with_entries_scaled(self, rows: Tensor, columns: Tensor) -> LinearOperator | None:
        inner = self.operator.with_entries_scaled(rows, columns)
        return inner and self._replace(operator=inner)

    def _factor(self, x: Tensor) -> Tensor:
        if self.factor.is_complex():
            return in_precision_of(x, self.factor).view(-1, *[1] * (x.ndim - 1))
        return per_sample(self.factor, x, "factor")


class Composition(LinearOperator):
    """Lx = outer(inner(x)), also written `outer @ inner`.

    Its norm bound is the product of theirs.

    Args:
        outer: The operator that is applied second.
        inner: The operator that is applied first.

    Example:
        >>> (op.Subsample(2) @ op.Blur(kernels.disk(1)))(torch.ones(1, 3, 8, 8)).shape
        torch.Size([1, 3, 4, 4])
    """

    has_even_entries = is_diagonal = True
    outer: LinearOperator
    inner: LinearOperator

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        # Unlike an assignment, this leaves `torch.compile` able to list its tensors.
        self.add_module("outer", outer)
        self.add_module("inner", inner)
        self._depth = _depth_above(outer, inner)

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        between = self._between(y.new_zeros(tuple(shape))).shape
        return self.inner.adjoint(self.outer.adjoint(y, between), shape)

    def adjoint_for(self, y: Tensor, x: Tensor) -> Tensor:
        return self.inner.adjoint_for(self.outer.adjoint_for(y, self._between(x)), x)

    def _between(self, x: Tensor) -> Tensor:
        return self.inner.image_like(x)

    def _argument_of(self, name: str, x: Tensor) -> Tensor:
        return self._between(x) if name == "outer" else x

    def _blank_image(self, x: Tensor) -> Tensor:
        return self.outer.image_like(self._between(x))

    def input_shape(self, output: Shape) -> Shape | None:
        between = self.outer.input_shape(output)
        return between and self.inner.input_shape(between)

    def gram(self, x: Tensor) -> Tensor:
        return self.inner.adjoint_for(self.outer.gram(self.inner(x)), x)

    def norm_bound(self, shape: Shape) -> Tensor:
        return self.norm_bound_for(self._sample_input(shape))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return _product(self.outer.norm_bound_for(self._between(x)), self.inner.norm_bound_for(x))

    def prepare(self, x: Tensor) -> LinearOperator:
        between = self._between(x)
        return _PreparedComposition(self.outer.prepare(between), self.inner.prepare(x), between)

    def quick_norm_for(self, x: Tensor) -> Tensor:
        return _product(self.outer.quick_norm_for(self._between(x)), self.inner.quick_norm_for(x))


class _PreparedComposition(Composition):
    """Knows the shape between its factors, which saves the adjoint a forward pass."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator, between: Tensor) -> None:
        super().__init__(outer, inner)
        self.between, self.between_dtype = tuple(between.shape), between.dtype

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y, self.between), shape)

    def _between(self, x: Tensor) -> Tensor:
        return blank(x, (len(x), *self.between[1:]), self.between_dtype)


class Sum(LinearOperator):
    """Lx = first(x) + second(x), written `first + second`. Its norm bound is the sum of theirs."""

    first: LinearOperator
    second: LinearOperator

    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.add_module("first", first)
        self.add_module("second", second)
        self._depth = _depth_above(first, second)

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        if first.shape != second.shape:
            raise ValueError(
                f"operators can be added only if their results have one shape, but these have "
                f"{tuple(first.shape)} and {tuple(second.shape)}"
            )
        result: Tensor = first + second
        return result

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        return self.first.adjoint(y, shape) + self.second.adjoint(y, shape)

    def adjoint_for(self, y: Tensor, x: Tensor) -> Tensor:
        return self.first.adjoint_for(y, x) + self.second.adjoint_for(y, x)

    def input_shape(self, output: Shape) -> Shape | None:
        return self.first.input_shape(output) or self.second.input_shape(output)

    def norm_bound(self, shape: Shape) -> Tensor:
        return self.norm_bound_for(self._sample_input(shape))

    def norm_bound_for(self, x: Tensor) -> Tensor:
        return torch.add(*_together(self.first.norm_bound_for(x), self.second.norm_bound_for(x)))

    def quick_norm_for(self, x: Tensor) -> Tensor:
        """The sum of the bounds can be far too large, as for I − blur."""
        return lanczos_norm(self, x)

    def prepare(self, x: Tensor) -> LinearOperator:
        return self._replace(first=self.first.prepare(x), second=self.second.prepare(x))


def holds_for_all_parts(operator: LinearOperator, test: Callable[[LinearOperator], bool]) -> bool:
    """False if any part runs the user's code."""
    parts = operator.modules()
    return all(is_builtin(p) and (not isinstance(p, LinearOperator) or test(p)) for p in parts)


def _depth_above(*parts: LinearOperator) -> int:
    if (depth := 1 + max(getattr(each, "_depth", 1) for each in parts)) > _MOST_DEPTH + 50:
        raise ValueError(
            f"operators are nested more than {_MOST_DEPTH + 50} deep; write a long product with @ "
            "alone or a long sum with + alone, or put the loop in a LinearOperator of your own"
        )
    return depth


def _regrouped(chain: Composition | Sum) -> LinearOperator:
    """The same product or sum as a balanced tree, if it has grown too deep."""
    if chain._depth <= _MOST_DEPTH:
        return chain
    kind = type(chain)
    waiting: list[Any] = [chain]
    members: list[LinearOperator] = []
    while waiting:
        if type(each := waiting.pop()) is not kind or not is_builtin(each):
            members.append(each)
        else:
            waiting += (each.second, each.first) if kind is Sum else (each.inner, each.outer)
    while len(members) > 1:
        pairs = [members[k : k + 2] for k in range(0, len(members), 2)]
        members = [kind(*pair) if len(pair) == 2 else pair[0] for pair in pairs]
    return members[0]


def _product(first: Tensor, second: Tensor) -> Tensor:
    return torch.mul(*_together(first, second))


def _together(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Each operator's bound is where its own tensors are, which may differ."""
    first, second = torch.as_tensor(first), torch.as_tensor(second)
    device = second.device if first.is_cpu else first.device
    return precise(first, device), precise(second, device)


def exactly(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


def check_images(name: str, shape: Shape, dims: int = 2) -> None:
    if len(shape) != 2 + dims:
        wanted = "images of shape (B, C, H, W)" if dims == 2 else "volumes of shape (B, C, D, H, W)"
        raise ValueError(f"{name} needs {wanted}, not {tuple(shape)}")


def check_dims(dims: int) -> None:
    if dims not in (2, 3):
        raise ValueError(f"dims must be 2 for images or 3 for volumes, not {dims!r}")
