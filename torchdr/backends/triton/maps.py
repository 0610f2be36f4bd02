"""The kernels of blurs and wavelets. Each program makes one tile of a plane."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torchdr.backends.triton import formulas as f
from torchdr.backends.triton.formulas import Pack

# A program of `haar` takes a square of this many 2 × 2 cells, which it can halve five times.
HAAR_CELLS, HAAR_LEVELS = 16, 5


@triton.jit
def _count(sources: tensor, counts: tensor, tile: tensor) -> tensor:
    return 1 if sources is None else tl.load(counts + tile)


@triton.jit
def line_map(
    x: tensor, out: tensor, rows: tensor, row_weights: tensor, row_counts: tensor,
    columns: tensor, column_weights: tensor, column_counts: tensor, corner: Pack,
    x_height: tensor, x_width: tensor, height: tensor, width: tensor,
    ROWS: constexpr, COLUMNS: constexpr,
) -> None:  # fmt: skip
    """A·x·Bᵀ, for sparse matrices from `lines._table`, or None for the identity.

    Outside the corner it is a copy.
    """
    plane, down, across = f.tile(height, width, ROWS, COLUMNS)
    row = down * ROWS + tl.arange(0, ROWS)[:, None]
    column = across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    at, exists = (plane * height + row) * width + column, (row < height) & (column < width)
    is_inside = exists
    for k in tl.static_range(len(corner)):
        is_inside &= at // corner[k][0] % corner[k][1] < corner[k][2]
    total = tl.load(x + at, exists & ~is_inside, 0.0)
    x += plane * x_height * x_width
    for j in range(_count(columns, column_counts, across)):
        source_column, counts, line = column, is_inside, tl.zeros_like(total)
        if columns is not None:
            entry = tl.cast(j, tl.int64) * width + column
            source_column = tl.load(columns + entry, column < width, -1)
            counts &= source_column >= 0
        for i in range(_count(rows, row_counts, down)):
            if rows is None:
                line += tl.load(x + (row * x_width + source_column), counts, 0.0)
            else:
                place = tl.cast(i, tl.int64) * height + row
                source = tl.load(rows + place, row < height, -1)
                value = tl.load(x + (source * x_width + source_column), counts & (source >= 0), 0.0)
                line += tl.load(row_weights + place, row < height, 0.0) * value
        if columns is not None:
            line *= tl.load(column_weights + entry, column < width, 0.0)
        total += line
    tl.store(out + at, total, exists)


@triton.jit
def _along(tile: tensor, side: tensor, COUNT: constexpr) -> tensor:
    """A tile's coordinates. Adding 0·side gives them 64 bits only if needed, to save registers."""
    return (tile.to(tl.int32) + 0 * side) * COUNT + tl.arange(0, COUNT)


@triton.jit(do_not_specialize=["deep", "high", "wide", "front", "top", "left", "channels"])
def shifts(
    x: tensor, out: tensor, taps: tensor, sample_stride: tensor, channel_stride: tensor,
    channels: tensor, deep: tensor, high: tensor, wide: tensor,
    front: tensor, top: tensor, left: tensor, x_depth: tensor, x_height: tensor, x_width: tensor,
    depth: tensor, height: tensor, width: tensor,
    SIGN: constexpr, ROWS: constexpr, COLUMNS: constexpr,
) -> None:  # fmt: skip
    """out[n] = Σₜ taps[t]·x[n + SIGN·(t − (front, top, left))], where x is 0 beyond its edges."""
    plane, down, across = f.tile(height, width, ROWS, COLUMNS)
    row, column = _along(down, height, ROWS)[:, None], _along(across, width, COLUMNS)[None, :]
    volume = plane // depth
    taps += volume // channels * sample_stride + volume % channels * channel_stride
    total = tl.zeros((ROWS, COLUMNS), out.dtype.element_ty)
    for k in range(deep):
        layer = plane % depth + SIGN * (k - front)
        for i in range(high):
            source_row = row + SIGN * (i - top)
            has_row = (layer >= 0) & (layer < x_depth) & (source_row >= 0) & (source_row < x_height)
            line = x + ((volume * x_depth + layer) * x_height + source_row) * x_width
            source = column - SIGN * left
            for _ in range(wide):
                tap = tl.load(taps)
                if tap != 0:  # Most taps of a camera shake are 0.
                    counts = has_row & (source >= 0) & (source < x_width)
                    total += tap * tl.load(line + source.to(tl.int64), counts, 0.0)
                taps, source = taps + 1, source + SIGN
    at = (plane * height + row) * width + column
    tl.store(out + at, total, (row < height) & (column < width))


@triton.jit
def _butterfly(first: tensor, second: tensor, is_paired: tensor) -> Pack:
    """It is its own inverse. The last sample of an odd side has no partner, and stays."""
    root_half = tl.full((), 0.7071067811865476, first.dtype)
    return tl.where(is_paired, (first + second) * root_half, first), (first - second) * root_half


@triton.jit
def haar(
    image: tensor, bands: tensor, scratch: tensor, height: tensor, width: tensor,
    LEVELS: constexpr, INVERSE: constexpr, CELLS: constexpr,
) -> None:  # fmt: skip
    """All levels of a square, whose low bands pass through 2·CELLS² numbers of `scratch`."""
    plane, down, across = f.tile(height, width, 2 * CELLS, 2 * CELLS)
    image, bands = image + plane * height * width, bands + plane * height * width
    scratch += tl.program_id(0).to(tl.int64) * (2 * CELLS * CELLS)
    for k in tl.static_range(LEVELS):
        _haar_level(
            image, bands, scratch, height, width, down, across,
            LEVELS - 1 - k if INVERSE else k, LEVELS, INVERSE, CELLS,
        )  # fmt: skip
        tl.debug_barrier()


@triton.jit
def _haar_level(
    image: tensor, bands: tensor, scratch: tensor, height: tensor, width: tensor,
    down: tensor, across: tensor,
    LEVEL: constexpr, LEVELS: constexpr, INVERSE: constexpr, CELLS: constexpr,
) -> None:  # fmt: skip
    """Between the 2 × 2 cells of one level's image, and its four bands."""
    SIDE: constexpr = CELLS >> LEVEL
    cell = tl.arange(0, CELLS * CELLS).to(tl.int64)
    row, column = down * SIDE + cell // SIDE, across * SIDE + cell % SIDE
    rows, columns = ((height - 1) >> LEVEL) + 1, ((width - 1) >> LEVEL) + 1
    exists = (cell < SIDE * SIDE) & (2 * row < rows) & (2 * column < columns)
    has_right, has_below = exists & (2 * column + 1 < columns), exists & (2 * row + 1 < rows)
    masks = (exists, has_right, has_below, has_right & has_below)

    # The low band of n cells lies at n to 2n in the scratch, so no two levels overlap.
    if LEVEL == 0:
        plane, first, stride = image, 2 * (row * width + column), width
    else:
        plane, stride = scratch, 2 * SIDE
        first = 4 * SIDE * SIDE + 2 * (cell // SIDE * stride + cell % SIDE)
    second = first + stride
    fine = (plane + first, plane + (first + 1), plane + second, plane + (second + 1))
    at, right, below = row * width + column, (columns + 1) // 2, (rows + 1 + 0 * row) // 2 * width
    low = bands + at if LEVEL == LEVELS - 1 else scratch + (SIDE * SIDE + cell)
    coarse = (low, bands + (at + right), bands + (at + below), bands + (at + below + right))

    if INVERSE:
        _mix_cell(coarse, fine, masks)
    else:
        _mix_cell(fine, coarse, masks)


@triton.jit
def _mix_cell(given: Pack, made: Pack, masks: Pack) -> None:
    a, b = _butterfly(tl.load(given[0], masks[0], 0.0), tl.load(given[1], masks[1], 0.0), masks[1])
    c, d = _butterfly(tl.load(given[2], masks[2], 0.0), tl.load(given[3], masks[3], 0.0), masks[1])
    a, c = _butterfly(a, c, masks[2])
    b, d = _butterfly(b, d, masks[2])
    values = (a, b, c, d)
    for k in tl.static_range(4):
        tl.store(made[k], values[k], masks[k])
