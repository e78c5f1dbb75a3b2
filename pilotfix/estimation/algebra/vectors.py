"""The product of two small matrices, in LLVM's vectors, which suit any processor.

At a few dozen rows BLAS spends as long on copying its operands as on multiplying them, and Numba's
own loops cannot keep sums in registers. Every sum is taken in order, whatever the vectors' width.
This alone leans on how Numba emits code, so `products.py` tries it first, and can do without it.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# A tile of sums fills eight registers, which keeps two multipliers of four stages busy. It is wide
# and flat, since `left` is often only a value and its slope.
_ROWS, _ROW_BYTES = 4 if binding.get_host_cpu_features().get("avx512f") else 2, 128


@intrinsic  # type: ignore[untyped-decorator]
def in_vectors(typing: Any, left: Any, right: Any, out: Any, conjugate: Any) -> Any:
    """out = left @ right, for the operands that `product` takes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _Loops(context, builder, signature.args, arguments).emit()
        return context.get_dummy_value()

    return types.none(left, right, out, types.boolean), emit


class _Loops:
    """Emits the code. To it a complex row of `right` or `out` is a real one, twice as wide."""

    def __init__(self, context: Any, builder: Any, kinds: Any, arguments: Any) -> None:
        self._builder, self._conjugate = builder, arguments[3]
        self._left, self._right, self._out = (
            context.make_array(kinds[n])(context, builder, arguments[n]) for n in range(3)
        )
        real = getattr(kinds[1].dtype, "underlying_float", kinds[1].dtype)
        self._real, self._bits = context.get_value_type(real), real.bitwidth
        self._parts, self._right_parts = (kind.dtype.bitwidth // self._bits for kind in kinds[:2])
        self._height, self._depth = cgutils.unpack_tuple(builder, self._left.shape)
        self._index = self._height.type
        columns = builder.extract_value(self._right.shape, 1)
        self._width = builder.mul(columns, self._index(self._right_parts))

    def emit(self) -> None:
        """With the widest vector that a row can fill. LLVM splits it into registers."""
        builder, lanes = self._builder, 8 * _ROW_BYTES // (self._bits * self._parts)
        done = builder.append_basic_block()
        while lanes >= self._right_parts:
            with builder.if_then(builder.icmp_signed(">=", self._width, self._index(lanes))):
                self._tiles(lanes)
                builder.branch(done)
            lanes //= 2
        builder.branch(done)
        builder.position_at_end(done)

    def _tiles(self, lanes: int) -> None:
        """A tile that would pass an edge repeats some work instead."""
        builder, index = self._builder, self._index
        with (
            cgutils.for_range_slice(builder, index(0), self._width, index(lanes)) as (column, _),
            cgutils.for_range_slice(builder, index(0), self._height, index(_ROWS)) as (row, _),
        ):
            self._tile(
                [self._within(builder.add(row, index(n)), self._height, 1) for n in range(_ROWS)],
                self._within(column, self._width, lanes),
                ir.VectorType(self._real, lanes),
            )

    def _tile(self, rows: list[Any], column: Any, vector: Any) -> None:
        builder, parts = self._builder, self._parts
        name = f"llvm.fmuladd.v{vector.count}f{self._bits}"
        kind = ir.FunctionType(vector, [vector] * 3)
        multiply_add = cgutils.get_or_insert_function(builder.module, kind, name)
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_ROWS * parts)]
        with cgutils.for_range(builder, self._depth) as loop:
            values = builder.load(self._at(self._right, loop.index, column, vector), align=1)
            for n, total in enumerate(sums):
                factor = self._factor(rows[n // parts], loop.index, n % parts, vector)
                builder.store(
                    builder.call(multiply_add, [factor, values, builder.load(total)]), total
                )
        for n, row in enumerate(rows):
            total = builder.load(sums[n * parts])
            if parts == 2:
                total = builder.fadd(total, self._times_j(builder.load(sums[n * parts + 1])))
            builder.store(total, self._at(self._out, row, column, vector), align=1)

    def _factor(self, row: Any, column: Any, part: int, vector: Any) -> Any:
        """The real or imaginary part of an entry of `left`, in every lane."""
        builder = self._builder
        down, across = cgutils.unpack_tuple(builder, self._left.strides)
        offset = builder.add(builder.mul(row, down), builder.mul(column, across))
        entry = self._moved(self._left.data, offset)
        value = builder.load(builder.gep(entry, [self._index(part)]))
        first = builder.insert_element(vector(None), value, self._index(0))
        return self._shuffled(first, [0] * vector.count)

    def _times_j(self, pairs: Any) -> Any:
        """Or times −j, for the conjugate."""
        vector, count = pairs.type, pairs.type.count
        minus, plus = (vector([sign, -sign] * (count // 2)) for sign in (1.0, -1.0))
        swapped = self._shuffled(pairs, [lane ^ 1 for lane in range(count)])
        return self._builder.fmul(swapped, self._builder.select(self._conjugate, minus, plus))

    def _at(self, array: Any, row: Any, column: Any, vector: Any) -> Any:
        builder = self._builder
        first = builder.bitcast(array.data, self._real.as_pointer())
        entry = builder.gep(first, [builder.add(builder.mul(row, self._width), column)])
        return builder.bitcast(entry, vector.as_pointer())

    def _moved(self, pointer: Any, offset_bytes: Any) -> Any:
        start = self._builder.bitcast(pointer, cgutils.voidptr_t)
        return self._builder.bitcast(
            self._builder.gep(start, [offset_bytes]), self._real.as_pointer()
        )

    def _within(self, start: Any, size: Any, length: int) -> Any:
        last = self._builder.sub(size, self._index(length))
        return self._builder.select(self._builder.icmp_signed("<", start, last), start, last)

    def _shuffled(self, values: Any, lanes: list[int]) -> Any:
        order = ir.VectorType(ir.IntType(32), len(lanes))(lanes)
        return self._builder.shuffle_vector(values, values, order)
