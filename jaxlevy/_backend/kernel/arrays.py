"""A path's arrays: small ones in registers, large ones in memory or not stored at all.

Every array gives its entry at an index, which must be in range. A part of an index is a Python
number where a loop is unrolled, and otherwise an `int32` value, uniform or varying.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxlevy._backend.kernel.code import BOOL, BYTE, Value, Values
from jaxlevy._backend.kernel.memory import SMALL, Index, Memory, Shape, Storage

Combine = Callable[[Value, Value], Value]
Items = Sequence[tuple[Index, Value]]


def indices(shape: Shape) -> list[Index]:
    return list(itertools.product(*map(range, shape)))


class Array:
    """`reads` has the scratch that it depends on, which must not change while it is in use."""

    reads: frozenset[Storage] = frozenset()

    def __init__(self, code: Memory, shape: Shape, dtype: np.dtype, varying: bool):
        self.code, self.shape, self.dtype, self.varying = code, shape, dtype, varying
        self.size = math.prod(shape)

    def get(self, index: Index) -> Value:
        raise NotImplementedError

    def take(self, indices: Sequence[Index]) -> list[Value]:
        return [self.get(index) for index in indices]

    def _permuted(self, index: Index) -> Value | None:
        """The entry of a shared table, if lanes differ on one axis, and registers can hold that."""
        axes = [n for n, i in enumerate(index) if isinstance(i, Value) and i.varying]
        if self.varying or len(axes) != 1:
            return None
        [axis] = axes
        if not self.code.can_permute(count := self.shape[axis], self.dtype):
            return None
        table = [self.get((*index[:axis], n, *index[axis + 1 :])) for n in range(count)]
        return self.code.permute(table, *self.code.alike(index[axis]))


class View(Array):
    """Entries that are found when they are asked for.

    `depth` is 0 if that is only a rearrangement, and else the length of the chain of work.
    """

    def __init__(
        self,
        like: Array,
        find: Callable[[Index], Value] | None,
        operands: Sequence[Array],
        depth: int = 0,
    ):
        super().__init__(like.code, like.shape, like.dtype, like.varying)
        self.find, self.depth, self.last = find, depth, (None, None)
        self.reads = frozenset().union(*(operand.reads for operand in operands))

    def get(self, index: Index) -> Any:
        # Elementwise work hands one index on, so what it uses twice is found once.
        if self.last[0] is not index:
            self.last = index, self.find(index) if self.find else self.code.constant(0, self.dtype)
        return self.last[1]


class Entries(Array):
    """A value for each entry."""

    def __init__(self, code: Memory, shape: Shape, dtype: np.dtype, values: Sequence[Value]):
        self.code, self.shape, self.dtype, self.values = code, shape, dtype, list(values)
        self.size, self.varying = len(values), any(value.varying for value in values)
        self.stored: Buffer | None = None

    def _candidates(self, index: Index) -> list[int]:
        """The positions that agree with the known parts of the index."""
        axes = [
            [i] if isinstance(i, int) else range(n) for i, n in zip(index, self.shape, strict=True)
        ]
        return [self.code.ravel(i, self.shape)[1] for i in itertools.product(*axes)]

    def get(self, index: Index) -> Value:
        code, (moving, fixed) = self.code, self.code.ravel(index, self.shape)
        if not self.values:
            return code.constant(0, self.dtype)
        if moving is None:
            return self.values[fixed]
        *others, last = self._candidates(index)
        if len(others) < 2 or (moving.varying and self.varying) or len(set(self.values)) == 1:
            result = self.values[last]
            for n in others:
                result = code.select(code.binary("eq", moving, n - fixed), self.values[n], result)
            return result
        if value := self._permuted(index):
            return value
        if self.stored is None:
            with code.inside(max((value.scope for value in self.values), key=lambda s: s.depth)):
                self.stored = allocate(self, self.varying, lasting=True)
                write(self.stored, self)
        return self.stored.get(index)

    def set(self, index: Index, value: Value) -> None:
        self.values[self.code.ravel(index, self.shape)[1]], self.stored = value, None
        self.varying |= value.varying

    def update(self, items: Items, combine: Combine, flag: Value) -> None:
        code, self.stored = self.code, None
        for index, value in items:
            moving, fixed = code.ravel(index, self.shape)
            for n in self._candidates(index):
                hit = code.binary("and", flag, code.binary("eq", moving or 0, n - fixed))
                self.values[n] = code.select(hit, combine(self.values[n], value), self.values[n])
                self.varying |= self.values[n].varying


class Buffer(Array):
    """Entries in a row, each with a vector of lanes if it is varying.

    It lies in the scratch `storage`, or without one in memory that does not change.
    """

    def __init__(self, like: Array, pointer: Value, storage: Storage | None = None):
        super().__init__(like.code, like.shape, like.dtype, like.varying)
        self.pointer, self.storage = pointer, storage
        self.reads = frozenset([storage] if storage else [])
        self.held = BYTE if self.dtype == BOOL else self.dtype
        self.stride = self.held.itemsize * (self.code.lanes if self.varying else 1)

    def _address(self, moving: Value | None, fixed: int) -> Value:
        start = self.code.offset(self.pointer, moving or 0, self.stride)
        return self.code.offset(start, fixed, self.stride)

    def _positions(self, moving: Value) -> Value:
        """Where each lane's number is, counted in numbers."""
        code = self.code
        if not self.varying:
            return moving
        return code.binary("add", code.binary("mul", moving, code.lanes), code.lane_numbers())

    def get(self, index: Index) -> Value:
        code, (moving, fixed) = self.code, self.code.ravel(index, self.shape)
        if value := self._permuted(index):
            return value
        if moving and moving.varying:
            start, positions = self._address(None, fixed), self._positions(moving)
            value = code.gather(start, positions, self.held, not self.storage)
        else:
            value = code.load(
                self._address(moving, fixed), self.held, self.varying, not self.storage
            )
        return code.convert(value, self.dtype)

    def take(self, indices: Sequence[Index]) -> list[Value]:
        """Reads neighbours in a shared table together, where each lane has its own place."""
        code, side = self.code, self.code.tile(self.dtype)
        places = [code.ravel(index, self.shape) for index in indices]
        found = {place: self._permuted(index) for place, index in zip(places, indices, strict=True)}
        for moving, fixed in places if not self.varying else ():
            run = itertools.takewhile(
                found.__contains__, ((moving, fixed + n) for n in range(side))
            )
            if moving and moving.varying and not found[moving, fixed] and len(run := [*run]) > 1:
                found.update(zip(run, self._rows(code.plus(moving, fixed), len(run)), strict=False))
        return [found[p] or self.get(i) for p, i in zip(places, indices, strict=True)]

    def _rows(self, start: Any, count: int) -> Values:
        code = self.code
        if count != 3 or self.size < 4:
            return code.gather_rows(self.pointer, start, count, self.dtype)
        # Four numbers load faster than three. At the table's end, the extra one comes first.
        late = code.binary("gt", start, self.size - 4)
        row = code.gather_rows(self.pointer, code.select(late, self.size - 4, start), 4, self.dtype)
        return [code.select(late, b, a) for a, b in itertools.pairwise(row)]

    def set(self, index: Index, value: Value) -> None:
        """Writes every lane, at a uniform index."""
        value = self.code.spread(self.code.convert(value, self.held), self.varying)
        self.code.store(self._address(*self.code.ravel(index, self.shape)), value)

    def update(self, items: Items, combine: Combine, flag: Value) -> None:
        """Combines values with entries, where the flag holds. Idle lanes keep what they have."""
        code, rows = self.code, {}
        flag = code.binary("and", flag, code.mask) if self.varying else flag
        for index, value in items:
            moving, fixed = code.ravel(index, self.shape)
            if moving and moving.varying:
                rows.setdefault(moving, []).append((fixed, value))
            else:
                old = self.get(index)
                self.set(index, code.select(flag, combine(old, value), old))
        for moving, row in rows.items():

            def visit(position: Value, *values: Value, row: Any = row) -> None:
                start = code.offset(self.pointer, position, self.held.itemsize)
                for (fixed, _), value in zip(row, values, strict=True):
                    place = code.offset(start, fixed, self.stride)
                    old = code.convert(code.load(place, self.held), self.dtype)
                    new = combine(old, code.convert(value, self.dtype))
                    code.store(place, code.convert(new, self.held))

            values = [code.convert(value, self.held) for _, value in row]
            code.each_lane(flag, [self._positions(moving), *values], visit)


def allocate(like: Array, varying: bool, lasting: bool = False) -> Buffer:
    code = like.code
    storage = code.reserve(
        like.size * like.dtype.itemsize * (code.lanes if varying else 1), lasting
    )
    pointer = code.offset(code.scratch, storage.start, 1)
    return Buffer(Array(code, like.shape, like.dtype, varying), pointer, storage)


def blank(like: Array) -> Entries | Buffer:
    """An array to fill."""
    if like.size > SMALL:
        return allocate(like, like.varying)
    return Entries(
        like.code, like.shape, like.dtype, [like.code.constant(0, like.dtype)] * like.size
    )


def is_empty(array: Array) -> bool:
    return isinstance(array, View) and array.find is None


def write(target: Entries | Buffer, source: Array) -> None:
    if not is_empty(source):
        source.code.each(source.shape, lambda index: target.set(index, source.get(index)))


def assign(target: Buffer, source: Array) -> None:
    """Writes to the lanes at work, unless the source is the target itself or has no values."""
    if not (is_empty(source) or (isinstance(source, Buffer) and source.storage is target.storage)):
        always, replace = source.code.constant(True, BOOL), lambda _, new: new
        source.code.each(
            source.shape, lambda i: target.update([(i, source.get(i))], replace, always)
        )


def stored(array: Array, varying: bool = False) -> Buffer:
    """A copy in scratch."""
    buffer = allocate(array, varying or array.varying)
    write(buffer, array)
    return buffer


def settled(array: Array) -> Array:
    """The array, in registers if it is small."""
    if array.size > SMALL or isinstance(array, Entries):
        return array
    return Entries(array.code, array.shape, array.dtype, array.take(indices(array.shape)))


def literal(code: Memory, value: np.ndarray) -> Array:
    like, data = Array(code, value.shape, value.dtype, False), value.tobytes()
    if value.size <= SMALL:
        values = [code.constant(number, value.dtype) for number in value.flat]
        return Entries(code, value.shape, value.dtype, values)
    if data == data[: value.itemsize] * value.size:
        return View(like, lambda _: code.constant(value.flat[0], value.dtype), [])
    return Buffer(like, code.table(data))
