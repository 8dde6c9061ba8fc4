"""The loop over blocks of paths, which reads the inputs and writes the outputs.

Spare lanes of the last block repeat its last path. So they keep no loop alive, write what that
path writes, and need no mask until they are summed.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlevy._backend.kernel import Layout, Unsupported
from jaxlevy._backend.kernel.arrays import Array, Buffer, Combine, Entries, Items, assign, stored
from jaxlevy._backend.kernel.code import BOOL, INDEX, LONG, Value, Values
from jaxlevy._backend.kernel.emitter import Emitter
from jaxlevy._backend.kernel.indexing import row
from jaxlevy._backend.kernel.memory import Index, Memory, Position, Storage
from jaxlevy._backend.kernel.passes import captured, varying
from jaxlevy._backend.kernel.program import Block, Var

_DOUBLE = np.dtype(np.float64)
_NAMES = "paths", "group", "first", "stop"


class _OwnRows(Buffer):
    """A block's rows of an input. The last block has fewer, so no lane reads beyond its own."""

    def _permuted(self, index: Index) -> None:
        return None

    def _rows(self, start: Any, count: int) -> Values:
        return self.code.gather_rows(self.pointer, start, count, self.dtype)


class _Total(Buffer):
    """An output in `float64`. Whatever a `live` lane writes to it is added."""

    def __init__(self, like: Array, pointer: Value, live: Value):
        super().__init__(like, pointer, Storage(0, 0))
        self.varying, self.live, self.stride = live.varying, live, 8

    def get(self, index: Index) -> Value:
        raise Unsupported("a sum over the paths that a path reads")

    def update(self, items: Items, combine: Combine, flag: Value) -> None:
        code = self.code
        flag = code.binary("and", flag, code.binary("and", self.live, code.mask))

        def add(fixed: int, moving: Value | None, value: Value) -> None:
            place = self._address(moving, fixed)
            code.store(place, code.binary("add", code.load(place, _DOUBLE), value))

        for index, value in items:
            moving, fixed = code.ravel(index, self.shape)
            if moving and moving.varying:
                values = moving, code.convert(value, _DOUBLE)
                code.each_lane(flag, values, functools.partial(add, fixed))
            else:
                value = code.convert(code.select(flag, value, 0), _DOUBLE)
                add(fixed, moving, code.sum_of_lanes(value) if value.varying else value)


def _save(array: Array, target: Value, count: Value) -> None:
    """Turns entries of lanes into paths of entries."""
    code, size = array.code, array.size
    ready = isinstance(array, Buffer) and array.varying == (code.lanes > 1)
    source: Any = array if ready else stored(array, code.lanes > 1)
    dtype, width = source.held, source.held.itemsize

    def copy(paths: Position, first: int, stop: int, side: int) -> Values:
        """Moves the entries from `first` to `stop`, in squares of this side."""
        type = code.type(dtype, False) if side == 1 else f"<{side} x {code.type(dtype, False)}>"

        def square(path: Position, n: Value, _: Values) -> Values:
            entry = code.plus(code.times(n, side), first)
            start = code.offset(code.offset(source.pointer, path, width), entry, source.stride)
            rows = [code.offset(start, n, source.stride) for n in range(side)]
            rows = [code.load_as(type, place, dtype) for place in rows]
            for k, turned in enumerate(code.transposed(rows) if side > 1 else rows):
                own = code.extreme("min", code.plus(path, k), code.plus(count, -1))
                code.store(
                    code.offset(code.offset(target, own, size * width), entry, width), turned
                )
            return []

        def along(n: Value, _: Values) -> Values:
            visit = functools.partial(square, code.times(n, side))
            return code.repeat((stop - first) // side, [], visit)

        return code.repeat(paths, [], along) if stop > first else []

    def at_once() -> Values:
        code.store(target, code.load(source.pointer, dtype, source.varying))
        return []

    side = code.tile(dtype)
    copy(code.lanes // side, 0, tiled := size - size % side if side > 1 else 0, side)
    full = code.binary("eq", count, code.lanes) if size == 1 else code.constant(False, BOOL)
    code.branch(full, at_once, lambda: copy(count, tiled, size, 1))


def write_blocks(
    code: Memory,
    inputs: dict[Var, Layout | None],
    shared: Block,
    path: Block,
    summed: Sequence[bool],
    totals: dict[int, Var],
) -> None:
    """`totals` has the params that stand for outputs' buffers, which the path itself adds to."""
    paths, group, start, stop = (code.argument(f"%{n}", "i64") for n in _NAMES)
    emitter = Emitter(code, varying(path) if code.lanes > 1 else set())

    def at(pointer: Value, var: Var, number: Position) -> Value:
        return code.offset(pointer, number, var.size * var.dtype.itemsize)

    def buffer(n: int, var: Var, layout: Layout) -> Value:
        place = code.offset(code.argument("%buffers", "ptr"), n, 8)
        before = code.binary("mul", group, paths if layout.by_path else 1) if layout.by_group else 0
        return at(code.load_as("ptr", place, LONG, pure=True), var, before)

    layouts = [(var, layout) for var, layout in inputs.items() if layout]
    layouts += [(v, Layout(not s, not s)) for v, s in zip(path.results, summed, strict=True)]
    buffers = [buffer(n, *both) for n, both in enumerate(layouts)]
    sources = dict(zip((var for var in inputs if inputs[var]), buffers, strict=False))
    targets = buffers[len(sources) :]
    needed = {*captured(Block([], shared.ops + path.ops, path.results))}

    def block(number: Value, _: Values) -> Values:
        first = code.binary("add", start, code.binary("mul", number, code.lanes))
        count = code.extreme("min", code.binary("sub", stop, first), code.lanes)
        count = code.convert(count, INDEX)
        lane, live = code.constant(0, INDEX), code.constant(True, BOOL)
        if code.lanes > 1:
            lane = code.extreme("min", code.lane_numbers(), code.plus(count, -1))
            live = code.binary("lt", code.lane_numbers(), count)
        sums = {n: _Total(emitter.like(v), targets[n], live) for n, v in enumerate(path.results)}
        given: dict[Var, Array] = {var: sums[n] for n, var in totals.items()}
        for var in (var for var in path.params if var in needed and var in inputs):
            if var in sources:
                rows = Array(code, (code.lanes, *var.shape), var.dtype, False)
                given[var] = row(_OwnRows(rows, at(sources[var], var, first)), lane)
            else:
                value = code.binary("add", code.convert(first, INDEX), lane)
                given[var] = Entries(code, (), var.dtype, [code.convert(value, var.dtype)])
        with emitter.run(path, given, [sums[n] for n in totals]) as results:
            for n, (var, array) in enumerate(zip(path.results, results, strict=True)):
                if summed[n]:
                    assign(sums[n], array)
                else:
                    _save(array, at(targets[n], var, first), count)
        return []

    given = {var: Buffer(emitter.like(var), sources[var]) for var in shared.params if var in needed}
    with emitter.run(shared, dict(given)):
        for var in shared.results:
            emitter.store_pending(var)
        span = code.binary("add", code.binary("sub", stop, start), code.lanes - 1)
        code.repeat(code.binary("div", span, code.lanes), [], block, poll=True)
