"""Dense and sparse matrices."""

import warnings
from types import MappingProxyType

import torch
from torch import Tensor

from torchdr.core.batch import (
    blank,
    flat,
    in_precision_of,
    in_space_of,
    shared_if_one,
    widest,
    without_autocast,
)
from torchdr.core.checks import as_data, is_plain, readable
from torchdr.core.precision import product
from torchdr.operators.backward import apply_linear
from torchdr.operators.base import LinearOperator, Shape
from torchdr.operators.norms import lanczos_norm, nonnegative_norm_bound, remembered

# Up to this size a sparse matrix gets its exact norm, in a fraction of a second.
_MOST_ELEMENTS_TO_DENSIFY = 2**20
# Up to this size an SVD takes no longer than an estimate of the norm does.
_MOST_ELEMENTS_FOR_A_QUICK_SVD = 2**14
# A larger sparse matrix gets a bound, after so many steps.
_SCHUR_STEPS = 30


class Matrix(LinearOperator):
    """Lx = Mx, on flattened samples: a batch with n elements in each becomes (B, m).

    Args:
        matrix: M, real or complex: (m, n), (B, m, n), or a sparse (m, n) tensor of any layout.

    Example:
        >>> op.Matrix([[1.0, 2.0]])(torch.tensor([[3.0, 4.0]]))
        tensor([[11.]])
    """

    batched_ndim = MappingProxyType({"matrix": 3})
    matrix: Tensor
    singular_values: Tensor | None
    row_basis: Tensor
    compressed: tuple[Tensor, Tensor] | None = None
    """In a prepared copy, a sparse matrix and its transpose by rows, which multiply far sooner."""
    transposed: Tensor | None
    """In their place, if it learns. Sorting its entries in each product would wait for a GPU."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            if not (matrix.is_sparse and matrix.is_coalesced()):
                matrix = matrix.to_sparse_coo().coalesce()
            as_data("matrix", matrix.values())
            matrix = (
                matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.double()
            )
        else:
            matrix = as_data("matrix", matrix)
        if matrix.ndim not in ((2,) if matrix.is_sparse else (2, 3)):
            raise ValueError(
                f"matrix must be (m, n), or dense (B, m, n), not {tuple(matrix.shape)}"
            )
        self.store("matrix", matrix)
        self.store("transposed", None)
        self.store("singular_values", None)
        self.store("row_basis", None)

    def forward(self, x: Tensor) -> Tensor:
        self._check(x)
        if not self.compressed:
            return self._times(flat(x))
        return apply_linear(self._times, lambda y: in_space_of(x, self._adjoint_times(y)), flat(x))

    def _blank_image(self, x: Tensor) -> Tensor:
        self._check(x)
        dtype = torch.promote_types(x.dtype, torch.cfloat) if self.matrix.is_complex() else x.dtype
        return blank(x, (len(x), self.matrix.shape[-2]), dtype)

    def _check(self, x: Tensor) -> None:
        matrix = self.matrix
        if x[0].numel() != matrix.shape[-1] or matrix.shape[:-2] not in ((), (1,), x.shape[:1]):
            raise ValueError(
                f"matrix has shape {tuple(matrix.shape)}, which does not fit a batch of shape "
                f"{tuple(x.shape)}"
            )

    def adjoint(self, y: Tensor, shape: Shape) -> Tensor:
        if not self.compressed:
            return self._adjoint_times(y).reshape(tuple(shape))
        x = apply_linear(self._adjoint_times, lambda x: in_space_of(y, self._times(x)), y)
        return x.reshape(tuple(shape))

    def _times(self, rows: Tensor) -> Tensor:
        matrix = self.compressed[0] if self.compressed else self.matrix
        return _multiply(in_precision_of(rows, matrix), rows)

    def _adjoint_times(self, y: Tensor) -> Tensor:
        transposed = self.compressed[1] if self.compressed else self.transposed
        transposed = self.matrix.transpose(-2, -1) if transposed is None else transposed
        if not transposed.is_complex():
            return _multiply(in_precision_of(y, transposed), y)
        x = _multiply(in_precision_of(y, transposed), y.conj().resolve_conj())
        return x.conj().resolve_conj()

    def input_shape(self, output: Shape) -> Shape | None:
        return (output[0], self.matrix.shape[-1])

    def norm_bound(self, shape: Shape) -> Tensor:
        if self.matrix.requires_grad or not readable(self.matrix):
            return self._norm_bound()
        batch = len(self.matrix) if self.matrix.ndim == 3 else 1
        return remembered(
            self.forward, self._sample_input((batch, self.matrix.shape[-1])), self, self._norm_bound
        )

    def _norm_bound(self) -> Tensor:
        matrix = self.matrix.to(torch.promote_types(self.matrix.dtype, widest(self.matrix.device)))
        if matrix.is_sparse and matrix.numel() > _MOST_ELEMENTS_TO_DENSIFY:
            return _sparse_norm_bound(matrix)
        return shared_if_one(torch.linalg.matrix_norm(matrix.to_dense(), 2))

    def quick_norm_for(self, x: Tensor) -> Tensor:
        is_small = self.matrix.shape[-2:].numel() <= _MOST_ELEMENTS_FOR_A_QUICK_SVD
        return self.norm_bound(x.shape) if is_small else lanczos_norm(self, x)

    def prepare(self, x: Tensor) -> LinearOperator:
        matrix = self.matrix
        if not matrix.is_sparse or self.compressed or not is_plain(x):
            return self
        if matrix.requires_grad:
            return self._replace(transposed=matrix.transpose(0, 1).coalesce())
        (rows, columns), values = matrix.indices(), in_precision_of(x, matrix.values())
        # The sparse libraries take indices of 32 bits, and torch would convert in every product.
        kind = torch.int32 if max(*matrix.shape, len(values)) < 2**31 else torch.int64
        rows, columns = rows.to(kind), columns.to(kind)
        # The entries are sorted by row, so a stable sort by column gives the transpose.
        columns_in_order, order = columns.sort(stable=True)
        by_rows = _by_rows(rows, columns, values, matrix.shape)
        by_columns = _by_rows(columns_in_order, rows[order], values[order], matrix.shape[::-1])
        return self._replace(compressed=(by_rows, by_columns))

    def with_entries_squared(self) -> "Matrix":
        if self.compressed:
            squared = (_with_values(each, each.values().square()) for each in self.compressed)
            return self._replace(compressed=tuple(squared))
        return self._replace(matrix=self.matrix.square(), transposed=None)

    def with_entries_scaled(self, rows: Tensor, columns: Tensor) -> LinearOperator | None:
        if self.matrix.is_sparse:
            return None
        down, across = shared_if_one(rows[:, :, None]), shared_if_one(flat(columns)[:, None])
        return Matrix(self.matrix * down * across)

    @property
    def solves_normal_equations(self) -> bool:
        # For a real x, those of a complex matrix are other equations.
        return not (self.matrix.is_sparse or self.matrix.is_complex())

    def factorise(self, x: Tensor) -> LinearOperator:
        if self.matrix.requires_grad:  # The SVD has no gradient at repeated singular values.
            return self
        _, values, basis = torch.linalg.svd(self.matrix.to(x.real), full_matrices=False)
        return self._replace(singular_values=values, row_basis=basis)

    def solve_normal(self, rhs: Tensor, step: Tensor) -> Tensor:
        if not self.solves_normal_equations:
            return super().solve_normal(rhs, step)
        if self.singular_values is not None:
            along = _multiply(self.row_basis, flat(rhs))
            kept = along / (1 + step.reshape(-1, 1) * self.singular_values.square())
            if along.shape == flat(rhs).shape:
                return _multiply(self.row_basis.mT, kept).view_as(rhs)
            return rhs + _multiply(self.row_basis.mT, kept - along).view_as(rhs)
        matrix, step = self.matrix.to(rhs), step.reshape(-1, 1, 1)
        wide = matrix.shape[-2] < matrix.shape[-1]
        gram = product(matrix, matrix.mT) if wide else product(matrix.mT, matrix)
        system = torch.eye(gram.shape[-1], dtype=rhs.dtype, device=rhs.device) + step * gram
        columns = flat(rhs).unsqueeze(-1)
        if not wide:
            return torch.linalg.solve_ex(system, columns).result.view_as(rhs)
        # Woodbury's identity keeps the system at the smaller size.
        small = torch.linalg.solve_ex(system, product(matrix, columns)).result
        return (columns - step * product(matrix.mT, small)).view_as(rhs)


def _multiply(matrix: Tensor, rows: Tensor) -> Tensor:
    if matrix.is_complex() != rows.is_complex():
        matrix, rows = (
            (matrix, rows.to(matrix.dtype))
            if matrix.is_complex()
            else (matrix.to(rows.dtype), rows)
        )
    with without_autocast(rows):
        if matrix.is_sparse:
            return torch.sparse.mm(matrix, rows.T).T
        if matrix.is_sparse_csr:
            rows = rows.resolve_conj()
            return torch.mv(matrix, rows[0])[None] if len(rows) == 1 else (matrix @ rows.T).T
    if matrix.ndim == 2:
        return product(rows, matrix.T)
    return product(rows.unsqueeze(-2), matrix.mT).squeeze(-2)


def _by_rows(rows: Tensor, columns: Tensor, values: Tensor, shape: Shape) -> Tensor:
    """CSR, from entries that are sorted by row."""
    starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, device=rows.device).to(rows))
    with warnings.catch_warnings(action="ignore"):  # Torch calls a layout beta that is our choice.
        return torch.sparse_csr_tensor(
            starts.to(columns), columns, values, tuple(shape), check_invariants=False
        )


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    indices = matrix.crow_indices(), matrix.col_indices()
    return torch.sparse_csr_tensor(*indices, values, matrix.shape, check_invariants=False)


def _sparse_norm_bound(matrix: Tensor) -> Tensor:
    """That of |M|, whose norm is at least M's."""
    magnitude = matrix.abs()
    ones = torch.ones(1, matrix.shape[1], dtype=magnitude.dtype, device=matrix.device)
    return nonnegative_norm_bound(
        lambda x: _multiply(magnitude.T, _multiply(magnitude, x)), ones, _SCHUR_STEPS
    )[0]
