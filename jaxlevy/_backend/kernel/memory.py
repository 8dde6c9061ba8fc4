"""Indices, loops over them, scratch, and the ways to move numbers between memory and lanes."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxlevy._backend.kernel.arithmetic import Arithmetic
from jaxlevy._backend.kernel.code import BOOL, BYTE, INDEX, Processor, Value, Values

# An array of at most this many entries lives in registers, and loops over it are unrolled.
SMALL = 16

Shape = tuple[int, ...]
Position = int | Value
Index = tuple[Position, ...]


class Storage:
    """A part of the scratch."""

    def __init__(self, start: int, size: int):
        self.start, self.size = start, size


class Memory(Arithmetic):
    """`mask` has the lanes that are at work, and `reserved` the storage of the current block."""

    def __init__(self, processor: Processor, lanes: int, precision: int):
        super().__init__(processor, lanes, precision)
        self.scratch, self.used = self.argument("%scratch", "ptr"), 0
        self.mask = self.constant(True, BOOL)
        self.free: list[Storage] = []
        self.reserved: list[Storage] = []

    def reserve(self, size: int, lasting: bool = False) -> Storage:
        """Storage that is `lasting` has no other use, before or after."""
        size = -(-size // 64) * 64
        if not lasting and (fitting := [part for part in self.free if part.size >= size]):
            self.free.remove(storage := min(fitting, key=lambda part: part.size))
        else:
            storage, self.used = Storage(self.used, size), self.used + size
        self.reserved += [] if lasting else [storage]
        return storage

    def table(self, data: bytes) -> Value:
        name = f"@{next(self.names)}"
        text = "\\" + data.hex("\\")
        self.globals[f'{name} = private constant [{len(data)} x i8] c"{text}", align 64'] = None
        return self.argument(name, "ptr")

    def plus(self, a: Position, b: Position) -> Position:
        """A sum that remembers its constant part, so that neighbouring entries are seen as such."""
        if isinstance(a, int):
            return a + b if isinstance(b, int) else self.plus(b, a)
        if not isinstance(b, int):
            return self.binary("add", a, b)
        base, shift = a.sum or (a, 0)
        result = self.binary("add", base, shift + b)
        if result is not base:
            result.sum = base, shift + b
        return result

    def times(self, a: Position, factor: int) -> Position:
        return a * factor if isinstance(a, int) else self.binary("mul", a, factor)

    def divmod(self, a: Position, by: int) -> tuple[Position, Position]:
        if isinstance(a, int):
            return divmod(a, by)
        natural = self.convert(a, np.dtype(np.uint32))
        quotient = self.convert(self.binary("div", natural, by), INDEX)
        return quotient, self.binary("sub", a, self.times(quotient, by))

    def ravel(self, index: Index, shape: Shape) -> tuple[Value | None, int]:
        """An entry's place in the row, as a value, if one is needed, plus a number."""
        moving, fixed, stride = None, 0, 1
        for part, size in zip(index[::-1], shape[::-1], strict=True):
            if isinstance(part, int):
                fixed += part * stride
            elif part.constant is not None:
                fixed += int(part.constant) * stride
            elif size > 1:
                base, shift = part.sum or (part, 0)
                moving = self.binary("add", self.binary("mul", base, stride), moving or 0)
                fixed += shift * stride
            stride *= size
        return moving, fixed

    def interrupted(self) -> Value:
        byte = self.emit("i8", "load volatile i8, ptr %interrupt", of=None, dtype=BYTE)
        return self.binary("ne", byte, 0)

    def repeat(
        self,
        count: Position,
        carry: Values,
        step: Callable[[Value, Values], Values],
        poll: bool = False,
    ) -> Values:
        """A counted loop. With `poll`, an interrupt ends it."""

        def test(now: Values) -> Value:
            going = self.binary("lt", now[0], count)
            return self.select(self.interrupted(), False, going) if poll else going

        def body(now: Values) -> Values:
            new = step(now[0], now[1:])
            after = self.emit(now[0].type, f"add nuw nsw {now[0]}, 1", of=now[:1], dtype=dtype)
            return [after, *new]

        dtype = INDEX if isinstance(count, int) else count.dtype
        return self.loop([self.constant(0, dtype), *carry], test, body, counted=True)[1:]

    def fold(self, shape: Shape, carry: Values, step: Callable[[Index, Values], Values]) -> Values:
        """`carry = step(index, carry)` for each index in turn."""
        if math.prod(shape) <= SMALL:
            for index in itertools.product(*map(range, shape)):
                carry = step(index, carry)
            return carry

        def nest(index: Index, carry: Values) -> Values:
            if len(index) == len(shape):
                return step(index, carry)
            if (count := shape[len(index)]) == 1:
                return nest((*index, 0), carry)
            poll = math.prod(shape[len(index) + 1 :]) > 1000
            return self.repeat(count, carry, lambda i, now: nest((*index, i), now), poll)

        return nest((), carry)

    def each(self, shape: Shape, visit: Callable[[Index], None]) -> None:
        self.fold(shape, [], lambda index, _: visit(index) or [])

    def lane_numbers(self) -> Value:
        text = f"<{', '.join(f'i32 {lane}' for lane in range(self.lanes))}>"
        return Value(text, self.type(INDEX, True), INDEX, True, self.entry)

    def offset(self, pointer: Value, count: Position, stride: int) -> Value:
        if isinstance(count, int):
            count = self.constant(count, np.dtype(np.int64))
        if count.constant == 0:
            return pointer
        text = f"getelementptr [{stride} x i8], {pointer}, {count}"
        return self.emit("ptr", text, of=[pointer, count])

    def load(
        self, place: Value, dtype: np.dtype, varying: bool = False, pure: bool = False
    ) -> Value:
        return self.load_as(self.type(dtype, varying), place, dtype, pure)

    def load_as(self, type: str, place: Value, dtype: np.dtype, pure: bool = False) -> Value:
        of = [place] if pure else None
        return self.emit(type, f"load {type}, {place}, align 1", of=of, dtype=dtype)

    def store(self, place: Value, value: Value) -> None:
        self.do(f"store {value}, {place}, align 1")

    def gather(self, start: Value, positions: Value, dtype: np.dtype, pure: bool) -> Value:
        type, lanes = self.type(dtype, True), self.lanes
        name = f"masked.gather.{self.suffix(self.constant(0, dtype, True))}.v{lanes}p0"
        arguments = f"<{lanes} x ptr> $", f"i32 {dtype.itemsize}", f"<{lanes} x i1> splat(i1\ttrue)"
        return self.emit(
            type,
            f"getelementptr {self.type(dtype, False)}, {start}, {positions}",
            self.intrinsic(name, type, *arguments, f"{type} poison"),
            of=[start, positions] if pure else None,
            dtype=dtype,
        )

    def tile(self, dtype: np.dtype) -> int:
        """The side of the squares that `transposed` turns: shuffles within 16 bytes are cheap."""
        side = 16 // dtype.itemsize
        return side if side <= min(4, self.lanes) else 1

    def transposed(self, rows: Values) -> Values:
        """Turns each square that these vectors form when they lie one above the other."""
        side, length = len(rows), int(rows[0].type[1:].split()[0])
        half = side // 2
        low = [n - n % side + n % side // 2 + n % 2 * length for n in range(length)]
        for _ in range(side.bit_length() - 1):
            rows = [
                self.shuffle(rows[n // 2], rows[n // 2 + half], [p + n % 2 * half for p in low])
                for n in range(side)
            ]
        return rows

    def joined(self, parts: Values) -> Value:
        while len(parts) > 1:
            picks = range(2 * int(parts[0].type[1:].split()[0]))
            parts = [
                self.shuffle(a, b, picks) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    def _staged(self, value: Value) -> Callable[[Position], Value]:
        """Reads single lanes of the value through memory, which is quicker than from a register."""
        size = value.dtype.itemsize
        place = self.offset(self.scratch, self.reserve(self.lanes * size).start, 1)
        self.store(place, self.spread(value))
        return lambda lane: self.load(self.offset(place, lane, size), value.dtype)

    def gather_rows(self, start: Value, positions: Value, count: int, dtype: np.dtype) -> Values:
        """The `count` numbers from each lane's position on, with one load a lane."""
        side, type = self.tile(dtype), f"<{count} x {self.type(dtype, False)}>"
        places = map(self._staged(positions), range(self.lanes))
        rows = [self.load_as(type, self.offset(start, n, dtype.itemsize), dtype) for n in places]
        rows = [row if count == side else self.shuffle(row, row, range(side)) for row in rows]
        return self.transposed([self.joined(rows[n::side]) for n in range(side)])[:count]

    def can_permute(self, size: int, dtype: np.dtype) -> bool:
        width = self.processor.register // 4
        return dtype.itemsize >= 4 and 8 <= width <= self.lanes and size <= 2 * width

    def permute(self, table: Values, positions: Value) -> Value:
        """Looks up a table of uniform values that fills one register or two."""
        width, dtype = self.processor.register // 4, table[0].dtype
        if dtype.itemsize == 8:
            half, whole = np.dtype(np.uint32), np.dtype(np.uint64)
            lows = [self.bitcast(value, whole) for value in table]
            highs = [self.binary("shift_right_logical", bits, 32) for bits in lows]
            halves = ([self.convert(bits, half) for bits in part] for part in (lows, highs))
            low, high = (self.convert(self.permute(part, positions), whole) for part in halves)
            return self.bitcast(self.binary("or", low, self.binary("shift_left", high, 32)), dtype)
        if len(table) > width:
            low, high = (self.permute(part, positions) for part in (table[:width], table[width:]))
            return self.select(self.binary("lt", positions, width), low, high)
        type, words = f"<{width} x i32>", [self.bits(value) for value in table]
        steps = [
            f"insertelement {type} {'$' if n else 'zeroinitializer'}, {word}, i32 {n}"
            for n, word in enumerate(words)
        ]
        name = "x86.avx2.permd" if width == 8 else "x86.avx512.permvar.si.512"
        register, parts = self.emit(type, *steps, of=words), []
        for first in range(0, self.lanes, width):
            operands = register, self.shuffle(positions, positions, range(first, first + width))
            call = self.intrinsic(name, type, *operands)
            parts.append(self.emit(type, call, of=operands, dtype=INDEX))
        return self.bitcast(self.joined(parts), dtype)

    def sum_of_lanes(self, value: Value) -> Value:
        for half in (self.lanes >> n for n in range(1, self.lanes.bit_length())):
            low, high = (self.shuffle(value, value, range(n, n + half)) for n in (0, half))
            value = self.emit(low.type, f"fadd {low}, {high.text}", of=[value], dtype=value.dtype)
        text = f"extractelement {value}, i32 0"
        return self.emit(self.type(value.dtype, False), text, of=[value], dtype=value.dtype)

    def each_lane(self, flag: Value, values: Values, visit: Callable[..., None]) -> None:
        """Calls `visit` on the values of each lane in which the flag holds, as scalars."""
        readers = [self._staged(value) for value in values]

        def several(group: Value, _: Values) -> Values:
            for lane in range(at_once):
                visit(*(read(self.plus(self.times(group, at_once), lane)) for read in readers))
            return []

        if flag.constant:
            at_once = min(self.lanes, 4)
            self.repeat(self.lanes // at_once, [], several)
            return

        def body(now: Values) -> Values:
            lane = self.call("cttz", now[0], options=("i1 true",))
            visit(*(read(lane) for read in readers))
            return [self.binary("and", now[0], self.binary("sub", now[0], 1))]

        self.loop([self.lanes_of(flag)], lambda now: self.binary("ne", now[0], 0), body)
