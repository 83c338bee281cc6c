"""Inner loops that the compiler does not vectorise well by itself.

Each is a plain function, which defines it, and the same in LLVM's portable vector operations, which kernels use.
Arrays must be C-contiguous, and indexes are not checked.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats

Codes = NDArray[np.int16]
Sums = NDArray[np.uint32]
FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# A tile holds, for each pair of columns, the two codes of each of so many rows: one row for each bit of a mask.
TILE_ROWS = 64
# So many pairs of a tile, 16 kB, stay in the first-level cache from one point to the next.
PAIRS_AT_ONCE = 64
MISSING_CODE = -(2**15)
# How the differences between two rows are joined.
SUM, SQUARES, LARGEST = range(3)
# The length of the rows that `add_scaled` and `gram` take.
SHORT_ROW = 24
# `add_differences` and `insert_row` take arrays with one column for each of so many queries.
QUERY_LANES = 16
CACHE_LINE = 64
# So many 32-bit sums fill the widest registers.
_LANES = 16


class Tiles(NamedTuple):
    """Codes by tile, pair of columns, row and column of the pair; and the `total_of` each row, by tile."""

    codes: Codes
    totals: Sums


class Points(NamedTuple):
    """For each point: its codes, the cap on its difference in each column, and the `total_of` its codes."""

    codes: Codes
    caps: Codes
    totals: Sums


def total_of(codes: Codes, norm: int) -> Sums:
    """The sum of the codes or of their squares, modulo 2³², along the last axis."""
    terms = np.square(codes, dtype=np.int32) if norm == SQUARES else codes
    return np.asarray(terms.sum(axis=-1), dtype=np.uint32)


class _Writer:
    """Writes the LLVM code of one call. `arguments` are arrays' structures, and scalars."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        from llvmlite import ir
        from numba.core import cgutils

        self.ir, self.builder, self._tools = ir, builder, cgutils

        def unpacked(kind: Any, value: Any) -> Any:
            if hasattr(kind, "ndim"):
                if kind.layout != "C":
                    raise TypeError("vector code takes only C-contiguous arrays")
                return context.make_array(kind)(context, builder, value)
            if not hasattr(kind, "fields"):
                return value
            parts = map(unpacked, kind.types, cgutils.unpack_tuple(builder, value))
            return SimpleNamespace(**dict(zip(kind.fields, parts, strict=True)))

        self.arguments = list(map(unpacked, signature.args, arguments))

    def vector(self, bits: int, length: int) -> Any:
        return self.ir.VectorType(self.ir.IntType(bits), length)

    def at(self, array: Any, indexes: list[Any], kind: Any, offset: int = 0) -> Any:
        """A pointer to a `kind`, `offset` items after the start of `array[indexes]`."""
        builder, size = self.builder, self.ir.IntType(64)
        place = builder.mul(array.itemsize, size(offset))
        for axis, index in enumerate(indexes):
            place = builder.add(place, builder.mul(index, builder.extract_value(array.strides, axis)))
        return self._tools.pointer_add(builder, array.data, place, kind.as_pointer())

    def load(self, array: Any, indexes: list[Any], kind: Any, offset: int = 0) -> Any:
        return self.builder.load(self.at(array, indexes, kind, offset), align=1)

    def pick(self, vector: Any, places: Any) -> Any:
        return self.builder.shuffle_vector(vector, vector, self.vector(32, len(places))(list(places)))

    def repeated(self, value: Any, length: int) -> Any:
        single = self.builder.insert_element(
            self.ir.VectorType(value.type, 1)(None), value, self.ir.IntType(32)(0)
        )
        return self.pick(single, [0] * length)

    def extreme(self, comparison: str, left: Any, right: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed(comparison, left, right), left, right)

    def variable(self, value: Any) -> Any:
        return self._tools.alloca_once_value(self.builder, value)

    def loop(self, count: Any) -> Any:
        return self._tools.for_range(self.builder, count)


def _compiled_as(write: Callable[[_Writer], Any], returns: str) -> Callable[[FunctionT], FunctionT]:
    """Kernels that call the decorated function get the code of `write` instead."""

    def decorate(function: FunctionT) -> FunctionT:
        def register() -> None:
            from numba import extending, types
            from numba.core.typing import templates

            class Typing(templates.AbstractTemplate):  # type: ignore[misc]
                key = function

                def generic(self, arguments: Any, _: Any) -> Any:
                    return getattr(types, returns)(*arguments)

            templates.infer_global(function)(Typing)
            extending.lower_builtin(function, types.VarArg(types.Any))(lambda *call: write(_Writer(*call)))

        function.register_with_numba = register  # type: ignore[attr-defined]
        return function

    return decorate


def _write_tile_sums(
    code: _Writer, norm: int, capped: bool, totals: list[Any], count: Any, is_last: Any
) -> None:
    """Without caps, an operation is saved by (a - b)² = a² + b² - 2ab and |a - b| = 2 max(a, b) - a - b."""
    builder, (tiles, tile, start, points, point, *_) = code.builder, code.arguments
    codes, wide, word = code.vector(16, 2 * _LANES), code.vector(32, 2 * _LANES), code.ir.IntType(32)
    expanded = not capped and norm != LARGEST
    join = partial(code.extreme, ">") if norm == LARGEST else builder.add

    def pair_of(array: Any, pair: Any) -> Any:
        both = builder.load(builder.gep(code.at(array, [point], word), [pair]), align=1)
        return builder.bitcast(code.repeated(both, _LANES), codes)

    with code.loop(count) as loop:
        pair = builder.add(start, loop.index)
        own, cap = pair_of(points.codes, pair), pair_of(points.caps, pair)
        for part, total in enumerate(totals):
            stored = code.load(tiles.codes, [tile, pair], codes, 2 * _LANES * part)
            if expanded:
                factors = [stored, own] if norm == SQUARES else [code.extreme(">", stored, own)]
            else:
                sizes = builder.sub(stored, own)
                sizes = code.extreme(">", sizes, builder.sub(codes(None), sizes))
                if capped:
                    missing = builder.icmp_signed("==", stored, codes([MISSING_CODE] * codes.count))
                    sizes = builder.select(missing, codes(None), code.extreme("<", sizes, cap))
                factors = [sizes, sizes] if norm == SQUARES else [sizes]
            terms = reduce(builder.mul, [builder.sext(factor, wide) for factor in factors])
            halves = [code.pick(terms, range(first, wide.count, 2)) for first in (0, 1)]
            builder.store(reduce(join, [*halves, builder.load(total)]), total)
    if not expanded:
        return
    with builder.if_then(is_last):
        own = code.repeated(code.load(points.totals, [point], word), _LANES)
        for part, total in enumerate(totals):
            both = builder.add(own, code.load(tiles.totals, [tile], own.type, _LANES * part))
            twice = builder.add(builder.load(total), builder.load(total))
            builder.store(builder.sub(both, twice) if norm == SQUARES else builder.sub(twice, both), total)


def _write_screen_tile(code: _Writer) -> Any:
    builder, (tiles, _, start, _, point, norm, capped, limit, sums) = code.builder, code.arguments
    lanes, mask = code.vector(32, _LANES), code.ir.IntType(TILE_ROWS)
    totals = [code.variable(lanes(None)) for _ in range(TILE_ROWS // _LANES)]
    places = [code.at(sums, [point], lanes, _LANES * part) for part in range(len(totals))]
    with builder.if_then(builder.icmp_signed(">", start, start.type(0))):
        for place, total in zip(places, totals, strict=True):
            builder.store(builder.load(place, align=1), total)
    left = builder.sub(builder.extract_value(tiles.codes.shape, 1), start)
    count = code.extreme("<", left, left.type(PAIRS_AT_ONCE))
    is_last = builder.icmp_signed("==", count, left)
    for each in (SUM, SQUARES, LARGEST):
        chosen = builder.icmp_signed("==", norm, norm.type(each))
        with builder.if_then(chosen), builder.if_else(capped) as branches:
            for branch, with_caps in zip(branches, (True, False), strict=True):
                with branch:
                    _write_tile_sums(code, each, with_caps, totals, count, is_last)
    passing, limits = mask(0), code.repeated(builder.trunc(limit, lanes.element), _LANES)
    for part, total in enumerate(map(builder.load, totals)):
        builder.store(total, places[part], align=1)
        bits = builder.bitcast(builder.icmp_unsigned("<=", total, limits), code.ir.IntType(_LANES))
        passing = builder.or_(passing, builder.shl(builder.zext(bits, mask), mask(_LANES * part)))
    return builder.select(is_last, passing, mask(0))


@_compiled_as(_write_screen_tile, "int64")
def screen_tile(
    tiles: Tiles,
    tile: int,
    start: int,
    points: Points,
    point: int,
    norm: int,
    capped: bool,
    limit: int,
    sums: Sums,
) -> int:
    """Join each row's differences from a point into `sums[point]`, modulo 2³²; the mask of rows within `limit`.

    Call it for each `start` in `range(0, pairs, PAIRS_AT_ONCE)`. Before the last, the mask is 0 and the sums are
    scratch. Differences must fit 16 bits. Only if `capped` do the point's caps apply, and may a row's code be missing.
    """
    if start + PAIRS_AT_ONCE < tiles.codes.shape[1]:
        return 0
    stored = tiles.codes[tile].astype(np.int64)
    sizes = np.abs(stored - points.codes[point].reshape(-1, 1, 2))
    if capped:
        sizes = np.where(stored == MISSING_CODE, 0, np.minimum(sizes, points.caps[point].reshape(-1, 1, 2)))
    sums[point] = sizes.max(axis=(0, 2)) if norm == LARGEST else (sizes ** (1 + norm)).sum(axis=(0, 2))
    return int(np.packbits(sums[point] <= limit, bitorder="little").view("<i8")[0])


@_compiled_as(lambda code: code.builder.cttz(code.arguments[0], code.ir.IntType(1)(0)), "int64")
def lowest_bit(mask: int) -> int:
    return (mask & -mask).bit_length() - 1


def _write_add_differences(code: _Writer) -> None:
    builder, (totals, points, column, value, cap, squares) = code.builder, code.arguments
    lanes = code.ir.VectorType(value.type, QUERY_LANES)
    sizes = builder.fsub(code.repeated(value, QUERY_LANES), code.load(points, [column], lanes))
    sizes = builder.select(builder.fcmp_ordered("<", sizes, lanes(None)), builder.fneg(sizes), sizes)
    known, caps = builder.fcmp_ordered("==", sizes, sizes), code.repeated(cap, QUERY_LANES)
    sizes = builder.select(builder.fcmp_ordered("<", sizes, caps), sizes, caps)
    terms = builder.select(squares, builder.fmul(sizes, sizes), sizes)
    for line, added in enumerate((terms, lanes([1.0] * QUERY_LANES))):
        place = code.at(totals, [], lanes, line * QUERY_LANES)
        added = builder.select(known, added, lanes(None))
        builder.store(builder.fadd(builder.load(place, align=1), added), place, align=1)


@_compiled_as(_write_add_differences, "void")
def add_differences(
    totals: Floats, points: Floats, column: int, value: float, cap: float, squares: bool
) -> None:
    """Add each point's capped difference from a value to the first line of `totals`, and count it in the second."""
    sizes = np.minimum(np.abs(value - points[column]), cap)
    known = ~np.isnan(sizes)
    totals[:, known] += np.array([sizes * sizes if squares else sizes, known])[:, known]


def _write_insert_row(code: _Writer) -> None:
    builder, (least, nearest, totals, row) = code.builder, code.arguments
    floats, numbers = code.ir.VectorType(code.ir.DoubleType(), QUERY_LANES), code.vector(32, QUERY_LANES)
    new = [code.load(totals, [], floats), code.repeated(builder.trunc(row, numbers.element), QUERY_LANES)]
    carried = [code.variable(value) for value in new]
    with code.loop(builder.extract_value(least.shape, 0)) as loop:
        places = [code.at(least, [loop.index], floats), code.at(nearest, [loop.index], numbers)]
        held = [builder.load(place, align=1) for place in places]
        moves = builder.fcmp_ordered("<", new[0], held[0])
        for place, old, first, carry in zip(places, held, new, carried, strict=True):
            builder.store(builder.select(moves, builder.load(carry), old), place, align=1)
            builder.store(builder.select(moves, old, first), carry)


@_compiled_as(_write_insert_row, "void")
def insert_row(least: Floats, nearest: NDArray[np.int32], totals: Floats, row: int) -> None:
    """Put each of the first line of `totals` in its rising column of `least`, after its equals; `nearest` follows."""
    order = np.argsort(np.vstack([least, totals[0]]), axis=0, kind="stable")[:-1]
    for held, new in ((least, totals[0]), (nearest, np.full(QUERY_LANES, row))):
        held[:] = np.take_along_axis(np.vstack([held, new]), order, axis=0)


def _write_add_scaled(code: _Writer) -> None:
    builder, (targets, target, factor, sources, source) = code.builder, code.arguments
    row = code.ir.VectorType(factor.type, SHORT_ROW)
    scaled = builder.fmul(code.repeated(factor, SHORT_ROW), code.load(sources, [source], row))
    builder.store(
        builder.fadd(code.load(targets, [target], row), scaled), code.at(targets, [target], row), align=1
    )


@_compiled_as(_write_add_scaled, "void")
def add_scaled(targets: Floats, target: int, factor: float, sources: Floats, source: int) -> None:
    targets[target] += factor * sources[source]


def _write_gram(code: _Writer) -> None:
    """Four rows of products at a time, each from the vector that holds its diagonal."""
    builder, (matrix, count, products), index = code.builder, code.arguments, code.ir.IntType(64)
    # Across a loop, LLVM keeps a vector in registers only if its length is a power of two.
    number, length, block = code.ir.DoubleType(), _LANES // 2, 4
    part = code.ir.VectorType(number, length)
    for first in range(0, SHORT_ROW, block):
        places = list(product(range(first, first + block), range(first - first % length, SHORT_ROW, length)))
        with builder.if_then(builder.icmp_signed("<", index(first), count)):
            totals = [code.variable(part(None)) for _ in places]
            with code.loop(builder.extract_value(matrix.shape, 0)) as each:
                for (row, offset), total in zip(places, totals, strict=True):
                    factor = code.repeated(code.load(matrix, [each.index], number, row), length)
                    scaled = builder.fmul(factor, code.load(matrix, [each.index], part, offset))
                    builder.store(builder.fadd(builder.load(total), scaled), total)
            for (row, offset), total in zip(places, totals, strict=True):
                builder.store(builder.load(total), code.at(products, [index(row)], part, offset), align=1)


@_compiled_as(_write_gram, "void")
def gram(matrix: Floats, count: int, products: Floats) -> None:
    """The dot products of the first `count` columns with themselves and all later ones, added in order.

    `products` is square. Its other cells get their own products, or are left alone.
    """
    products[:count] = (matrix[:, :count, None] * matrix[:, None]).cumsum(axis=0)[-1]


def _write_prefetch(code: _Writer) -> None:
    builder, (matrix, row), ir = code.builder, code.arguments, code.ir
    start, word = code.at(matrix, [row], ir.IntType(8)), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
    hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    size = builder.extract_value(matrix.strides, 0)
    with code.loop(builder.udiv(size, size.type(CACHE_LINE))) as line:
        address = builder.gep(start, [builder.mul(line.index, size.type(CACHE_LINE))])
        # For reading, into the second-level cache, as data.
        builder.call(hint, [address, word(0), word(2), word(1)])


@_compiled_as(_write_prefetch, "void")
def prefetch(matrix: Floats, row: int) -> None:
    """Hint that the row will soon be read."""
