"""Inner loops for Numba kernels, in LLVM's vector instructions: one small block to an instruction.

Numba's own loops run across the blocks instead, with gathers, and take five times as long. All
arrays are contiguous, and are read as flat. With several columns, the lanes run across those.
A matrix may have single precision. Sums have that of the vectors.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from felod_dolfinx.runtime.arrays import Array

#: The offsets of a sparse matrix's rows, their columns, and their square blocks.
type Rows = tuple[Array, Array, Array]
#: A tuple as long as a block, since Numba knows a tuple's length when it compiles.
type Size = tuple[int, ...]
#: The size of a block, and the number of a vector's columns.
type Shape = tuple[Size, Size]

#: A pass asks for the memory so many bytes ahead, which nearly doubles its speed.
_AHEAD = 4096
_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class _Writer:
    """Writes the instructions of one call. An array is its first address and its length.

    Attributes:
        kind: The precision of all that is loaded.
    """

    def __init__(self, builder: Any) -> None:
        self.builder = builder
        self.kind = ir.DoubleType()

    def pointer(self, array: Any, index: Any, n: int, stride: int = 0) -> Any:
        """Return the address of the run of n entries with this index, if runs are n apart."""
        start = self.builder.gep(array.data, [self.builder.mul(index, _INDEX(stride or n))])
        return self.builder.bitcast(start, ir.VectorType(array.data.type.pointee, n).as_pointer())

    def load(self, array: Any, index: Any, n: int, stride: int = 0) -> Any:
        values = self.builder.load(self.pointer(array, index, n, stride), align=4)
        wanted = ir.VectorType(self.kind, n)
        return values if values.type == wanted else self.builder.fpext(values, wanted)

    def store(self, values: Any, array: Any, index: Any) -> None:
        self.builder.store(values, self.pointer(array, index, values.type.count), align=4)

    def unknown(self, node: Any, n: int, component: int) -> Any:
        return self.builder.add(self.builder.mul(node, _INDEX(n)), _INDEX(component))

    def number(self, array: Any, index: Any) -> Any:
        return self.builder.sext(self.builder.load(self.builder.gep(array.data, [index])), _INDEX)

    def pick(self, vector: Any, lanes: Iterable[int]) -> Any:
        listed = list(lanes)
        mask = ir.Constant(ir.VectorType(_LANE, len(listed)), listed)
        return self.builder.shuffle_vector(vector, vector, mask)

    def sum(self, *terms: Any) -> Any:
        return functools.reduce(functools.partial(self.builder.fadd, flags=["contract"]), terms)

    def product(self, first: Any, second: Any) -> Any:
        return self.builder.fmul(first, second, flags=["contract"])

    def zeros(self, n: int) -> Any:
        """Return the address of a sum, which LLVM keeps in registers."""
        return cgutils.alloca_once(self.builder, ir.VectorType(self.kind, n), zfill=True)

    def add_to(self, total: Any, term: Any) -> None:
        self.builder.store(self.sum(self.builder.load(total), term), total)

    def prefetch(self, array: Any, index: Any, n: int) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _LANE, _LANE, _LANE])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        start = self.builder.bitcast(self.pointer(array, index, n), byte)
        to_read = _LANE(0), _LANE(3), _LANE(1)  # data that is to be read, into every cache
        self.builder.call(function, [self.builder.gep(start, [_LANE(_AHEAD)]), *to_read])

    @contextlib.contextmanager
    def blocks(self, rows: Any, row: Any, n: int) -> Iterator[tuple[Any, Any]]:
        """Loop over the places of a sparse row's blocks, with their columns."""
        offsets, columns, data = rows
        first, stop = (self.number(offsets, self.builder.add(row, _INDEX(i))) for i in (0, 1))
        self.prefetch(columns, first, 1)
        self.prefetch(data, first, n * n)
        with cgutils.for_range_slice(self.builder, first, stop, _INDEX(1)) as (entry, _):
            if n > 1:
                self.prefetch(data, entry, n * n)
            yield entry, self.number(columns, entry)

    def block_rows(self, data: Any, entry: Any, n: int) -> list[Any]:
        """Return the rows of a block. Those of three entries get a fourth lane, of no meaning."""
        if n != 3:
            return [self.load(data, self.unknown(entry, n, i), n) for i in range(n)]
        rows = [self.load(data, self.unknown(entry, 9, start), 4, 1) for start in (0, 3, 5)]
        return [*rows[:2], self.pick(rows[2], [1, 2, 3, 0])]

    def in_lanes(self, data: Any, entry: Any, n: int, i: int, j: int, m: int) -> Any:
        """Return an entry of a block, m times."""
        return self.pick(self.load(data, self.unknown(entry, n * n, n * i + j), 1), [0] * m)

    @contextlib.contextmanager
    def band(self, factors: Any, first: Any, n: int) -> Iterator[tuple[Any, Any]]:
        """Loop over a dense row's negated entries, n times each, with their columns."""
        with cgutils.for_range(self.builder, factors.nitems) as loop:
            factor = self.builder.fneg(self.load(factors, loop.index, 1))
            yield self.pick(factor, [0] * n), self.builder.add(first, loop.index)


def _kernel(write: Callable[..., None]) -> Any:
    """Make a Numba function of five arguments. `write` gets a `Size` as its length."""

    def typed(_context: Any, first: Any, second: Any, third: Any, fourth: Any, fifth: Any) -> Any:
        def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def opened(kind: Any, value: Any) -> Any:
                if isinstance(kind, numba.types.Array):
                    return context.make_array(kind)(context, builder, value)
                if isinstance(kind, numba.types.UniTuple) and kind.dtype == numba.int64:
                    return len(kind)
                if isinstance(kind, numba.types.BaseTuple):
                    return list(map(opened, kind, cgutils.unpack_tuple(builder, value)))
                return context.cast(builder, value, kind, numba.int64)

            write(_Writer(builder), *map(opened, signature.args, values))
            return context.get_dummy_value()

        return numba.types.void(first, second, third, fourth, fifth), lowered

    typed.__name__ = write.__name__
    return numba.extending.intrinsic(typed)


@_kernel
def row_times(code: _Writer, rows: Any, shape: Any, row: Any, x: Any, sums: Any) -> None:
    """Set sums = Σ block · x[column] over a sparse row."""
    (n, m), data, code.kind = shape, rows[2], x.data.type.pointee
    if m == 1:
        lanes = [*range(n), 0][: n + (n == 3)]
        totals = [code.zeros(len(lanes)) for _ in range(n)]
        with code.blocks(rows, row, n) as (entry, column):
            values = code.pick(code.load(x, column, n), lanes)
            for total, own in zip(totals, code.block_rows(data, entry, n), strict=True):
                code.add_to(total, code.product(own, values))
        for i, total in enumerate(totals):
            parts = (code.pick(code.builder.load(total), [j]) for j in range(n))
            code.store(code.sum(*parts), sums, _INDEX(i))
        return
    totals = [code.zeros(m) for _ in range(n)]
    with code.blocks(rows, row, n) as (entry, column):
        for j in range(n):
            values = code.load(x, code.unknown(column, n, j), m)
            for i, total in enumerate(totals):
                code.add_to(total, code.product(code.in_lanes(data, entry, n, i, j, m), values))
    for i, total in enumerate(totals):
        code.store(code.builder.load(total), sums, _INDEX(i))


@_kernel
def times_row(code: _Writer, rows: Any, shape: Any, row: Any, factors: Any, y: Any) -> None:
    """Add blockᵀ · factors to y[column] for each block of a sparse row."""
    (n, m), data, code.kind = shape, rows[2], y.data.type.pointee
    if m == 1:
        own = [code.pick(code.load(factors, _INDEX(i), 1), [0] * (n + (n == 3))) for i in range(n)]
        with code.blocks(rows, row, n) as (entry, column):
            product = code.sum(*map(code.product, code.block_rows(data, entry, n), own))
            code.store(code.sum(code.pick(product, range(n)), code.load(y, column, n)), y, column)
        return
    own = [code.load(factors, _INDEX(i), m) for i in range(n)]
    with code.blocks(rows, row, n) as (entry, column):
        for j in range(n):
            at = code.unknown(column, n, j)
            parts = (code.product(code.in_lanes(data, entry, n, i, j, m), own[i]) for i in range(n))
            code.store(code.sum(code.load(y, at, m), *parts), y, at)


@_kernel
def add_product(code: _Writer, n: int, left: Any, right: Any, sums: Any, at: Any) -> None:
    """Add the product of two blocks to sums[at]. Each is an array with the index of a block."""
    (first, second), lanes = (
        (code.load(array, i, n * n) for array, i in (left, right)),
        range(n * n),
    )
    terms = (
        code.product(
            code.pick(first, (lane - lane % n + k for lane in lanes)),
            code.pick(second, (n * k + lane % n for lane in lanes)),
        )
        for k in range(n)
    )
    code.store(code.sum(code.load(sums, at, n * n), *terms), sums, at)


@_kernel
def less_dot(code: _Writer, n: int, row: Any, j: Any, count: Any, factor: Any) -> None:
    """Set x[i + count] = (x[i + count] - Σ x[i + k] x[j + k]) · x[factor] over k < count.

    This is a step of Cholesky's method in each of n lanes. `row` is the pair of x and i.
    """
    (x, i), total, add = row, code.zeros(n), code.builder.add
    with cgutils.for_range(code.builder, count) as loop:
        first, second = (code.load(x, add(start, loop.index), n) for start in (i, j))
        code.add_to(total, code.product(first, second))
    rest = code.builder.fsub(code.load(x, add(i, count), n), code.builder.load(total))
    code.store(code.product(rest, code.load(x, factor, n)), x, add(i, count))


@_kernel
def subtract_rows(code: _Writer, n: int, factors: Any, x: Any, first: Any, row: Any) -> None:
    """Set x[row] -= Σ factors[j] x[first + j], for rows of n entries."""
    total = code.zeros(n)
    with code.band(factors, first, n) as (factor, other):
        code.add_to(total, code.product(factor, code.load(x, other, n)))
    code.store(code.sum(code.load(x, row, n), code.builder.load(total)), x, row)


@_kernel
def subtract_from_rows(code: _Writer, n: int, factors: Any, x: Any, first: Any, row: Any) -> None:
    """Set x[first + j] -= factors[j] x[row] for each j."""
    own = code.load(x, row, n)
    with code.band(factors, first, n) as (factor, other):
        code.store(code.sum(code.load(x, other, n), code.product(factor, own)), x, other)


@_kernel
def less_product(code: _Writer, n: int, x: Any, factor: Any, y: Any, ahead: int) -> None:
    """Set x -= factor · y, lane by lane. Each is an array with the index of a row of n entries.

    `ahead` is a `Size`, which is empty unless this is the first pass over the factors.
    """
    array, row = factor
    for lane in range(0, n * bool(ahead), 8):
        code.prefetch(array, code.builder.add(code.builder.mul(row, _INDEX(n)), _INDEX(lane)), 1)
    own, first, second = (code.load(each[0], each[1], n) for each in (x, factor, y))
    code.store(code.sum(own, code.builder.fneg(code.product(first, second))), *x)


def folded(table: Array, corners: int) -> Array:
    """Return a box's symmetric matrices for the sums and differences of opposite corners.

    A box is its own image through its centre, so those two do not mix. That halves the work.
    """
    n, half = table.shape[-1] // corners, corners // 2
    rows = table.reshape(-1, corners * n, corners, n)[:, : half * n]
    own, opposite = rows[:, :, :half], rows[:, :, ::-1][:, :, :half]
    both = np.stack([own + opposite, own - opposite], axis=3) / 2
    return np.pad(both, [(0, 0)] * 4 + [(0, int(n == 3))])


def _add_folded(code: _Writer, n: int, nodes: list[Any], term: Any, x: Any, y: Any) -> None:
    """Add w K x for one cell and one column. The lanes run along the folded K x."""
    (table, matrix, weight), half, run, build = term, len(nodes) // 2, n + (n == 3), code.builder
    pairs, size = list(zip(nodes[:half], nodes[::-1], strict=False)), 2 * half * run
    parts: list[Any] = []
    lanes = ir.VectorType(_LANE, 2 * run)([i + n * k for k in (0, 1) for i in [*range(n), 0][:run]])
    for pair in pairs:
        own, opposite = (code.load(x, node, n) for node in pair)
        both = build.shuffle_vector(build.fadd(own, opposite), build.fsub(own, opposite), lanes)
        for i in range(n):
            column = code.load(table, code.unknown(matrix, half * n, len(parts)), size)
            parts.append(
                code.product(code.pick(both, ([i] * run + [run + i] * run) * half), column)
            )
    image = code.sum(code.sum(*parts[::2]), code.sum(*parts[1::2]))  # two chains of sums
    image = code.product(code.pick(weight, [0] * size), image)
    for a, pair in enumerate(pairs):
        even, odd = (
            code.pick(image, range((2 * a + k) * run, (2 * a + k) * run + n)) for k in (0, 1)
        )
        for node, part in zip(pair, (build.fadd(even, odd), build.fsub(even, odd)), strict=True):
            code.store(code.sum(code.load(y, node, n), part), y, node)


@_kernel
def add_cell_products(code: _Writer, shape: Any, cells: Any, table: Any, x: Any, y: Any) -> None:
    """Add Σ w_t K_t x to y at the corners of each cell.

    `shape` has the corners, the components, the columns and the terms. `cells` has each cell's
    corners, kind and weights. The table has each kind's matrices, `folded`.
    """
    (corners, n, m, count), (nodes, kinds, weights) = shape, cells
    build, code.kind = code.builder, x.data.type.pointee
    with (
        cgutils.for_range(build, kinds.nitems) as cell,
        cgutils.for_range(build, _INDEX(count)) as term,
    ):
        own = [code.number(nodes, code.unknown(cell.index, corners, a)) for a in range(corners)]
        matrix = build.add(code.unknown(code.number(kinds, cell.index), count, 0), term.index)
        weight = code.load(weights, build.add(code.unknown(cell.index, count, 0), term.index), 1)
        if m == 1:
            _add_folded(code, n, own, (table, matrix, weight), x, y)
            return
        # With several columns, the lanes run across those.
        half, run = corners // 2, n + (n == 3)
        pairs = [
            [code.load(x, code.unknown(own[each], n, i), m) for each in (a, -1 - a)]
            for a in range(half)
            for i in range(n)
        ]
        given = [(build.fadd(*pair), build.fsub(*pair)) for pair in pairs]
        with cgutils.for_range(build, _INDEX(half)) as corner:
            first = build.add(code.unknown(matrix, half * n * half, 0), corner.index)
            ends = corner.index, build.sub(_INDEX(corners - 1), corner.index)
            to = [
                code.number(nodes, build.add(code.unknown(cell.index, corners, 0), a)) for a in ends
            ]
            totals: dict[tuple[int, int], Any] = {}
            for j, k, i in itertools.product(range(half * n), (0, 1), range(n)):
                entry = code.load(
                    table, code.unknown(first, 2 * run, (2 * half * j + k) * run + i), 1
                )
                part = code.product(code.pick(entry, [0] * m), given[j][k])
                totals[k, i] = code.sum(totals[k, i], part) if j else part
            for i, (node, join) in itertools.product(
                range(n), zip(to, (build.fadd, build.fsub), strict=True)
            ):
                at = code.unknown(node, n, i)
                part = code.product(code.pick(weight, [0] * m), join(totals[0, i], totals[1, i]))
                code.store(code.sum(code.load(y, at, m), part), y, at)
