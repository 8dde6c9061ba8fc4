"""Writes the code of a flat program: its ops in order, its loops and its branches.

Elementwise work on large arrays is put off until something else needs it, and then shares one
loop. A block owns the scratch that it reserves or is lent, and changes it in place when no
other array that is still needed reads it.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlevy._backend.kernel import Unsupported
from jaxlevy._backend.kernel.arithmetic import ELEMENTWISE
from jaxlevy._backend.kernel.arrays import (
    Array,
    Buffer,
    Entries,
    View,
    allocate,
    assign,
    blank,
    literal,
    settled,
    stored,
)
from jaxlevy._backend.kernel.code import Value, Values
from jaxlevy._backend.kernel.elementary import EXPANSIONS
from jaxlevy._backend.kernel.indexing import IN_PLACE, MOVES, computed, place, reshape, row
from jaxlevy._backend.kernel.memory import SMALL, Index, Memory, Position
from jaxlevy._backend.kernel.passes import fuse_products, prune, varying
from jaxlevy._backend.kernel.program import Block, Op, Var, expansion
from jaxlevy._backend.kernel.reductions import REDUCTIONS

# A longer chain of work is stored on the way, to stay within Python's limit on recursion.
_LONGEST_CHAIN = 100
# A scan of up to so many plain steps ends too soon to look out for an interrupt.
_BRIEF_SCAN = 256
_RULES = MOVES | IN_PLACE | REDUCTIONS
# These read each entry of an operand once, so the work that leads to it need not be stored.
_READ_ONCE = {"concatenate", "stack", "dynamic_update_slice", "add_slice"}
_READ_ONCE |= {name for name in REDUCTIONS if name.startswith(("reduce_", "cum"))}


@functools.lru_cache(256)
def _elementary(name: str, dtypes: tuple[np.dtype, ...], params: tuple[Any, ...]) -> Block:
    block = expansion(name, dtypes, params)
    prune(block)
    fuse_products(block)
    prune(block)
    return block


@functools.lru_cache(256)
def _varying_in(block: Block, params: tuple[Var, ...]) -> set[Var]:
    return varying(Block(params, block.ops, block.results))


def _is_cheap(block: Block) -> bool:
    """Whether running it costs less than asking if any lane needs it."""
    simple = all(op.name in ELEMENTWISE or op.name in MOVES for op in block.ops)
    return simple and sum(op.results[0].size for op in block.ops if op.name in ELEMENTWISE) <= SMALL


def _is_pending(array: Array) -> bool:
    return isinstance(array, View) and array.depth > 0


class _Frame:
    """The large arrays that a block still needs, and the scratch that it may change."""

    def __init__(self, parent: "_Frame | None", lent: Sequence[Buffer]):
        self.parent, self.lent = parent, [buffer.storage for buffer in lent]
        self.large: dict[Var, Array] = {}
        self.dying: list[Var] = []


class _Carry:
    """What a loop or a branch hands on: small arrays as values, large ones in their `slots`."""

    def __init__(self, emitter: "Emitter", vars: Sequence[Var], slots: dict[int, Buffer]):
        self.code, self.slots, self.likes = emitter.code, slots, list(map(emitter.like, vars))
        self.small = [n for n in range(len(vars)) if n not in slots]

    def values(self, arrays: Sequence[Any]) -> list[Value]:
        spread = self.code.spread
        return [spread(v, self.likes[n].varying) for n in self.small for v in arrays[n].values]

    def arrays(self, values: Values) -> list[Array]:
        rest = iter(values)
        return [
            self.slots.get(n)
            or Entries(x.code, x.shape, x.dtype, [next(rest) for _ in range(x.size)])
            for n, x in enumerate(self.likes)
        ]

    def assign(self, arrays: Sequence[Array]) -> list[Value]:
        """Writes the large arrays to their slots, in the lanes at work, and returns the rest."""
        storages, new = {slot.storage for slot in self.slots.values()}, {}
        for n, slot in self.slots.items():
            in_place = isinstance(array := arrays[n], Buffer) and array.storage is slot.storage
            new[slot] = stored(array) if array.reads & storages and not in_place else array
        for slot, array in new.items():
            assign(slot, array)
        return self.values(arrays)


class Emitter:
    def __init__(self, code: Memory, varying: set[Var]):
        self.code, self.varying, self.frame = code, varying, _Frame(None, ())
        self.arrays: dict[Var, Array] = {}

    def like(self, var: Var, varying: bool | None = None) -> Array:
        varying = var in self.varying if varying is None else varying
        return Array(self.code, var.shape, var.dtype, varying)

    def read(self, var: Var) -> Array:
        if var.constant is not None and var not in self.arrays:
            self.arrays[var] = literal(self.code, var.constant)
        frame: Any = self.frame
        while var.size > SMALL and frame:
            if var in frame.large:
                return frame.large[var]
            frame = frame.parent
        return self.arrays[var]

    def _bind(self, var: Var, array: Array) -> None:
        (self.frame.large if var.size > SMALL else self.arrays)[var] = settled(array)

    @contextlib.contextmanager
    def run(
        self, block: Block, given: dict[Var, Array], lent: Sequence[Buffer] = ()
    ) -> Iterator[list[Array]]:
        """Gives the block's results, which last until the context ends."""
        code, frame = self.code, _Frame(self.frame, lent)
        outer, self.frame, code.reserved = code.reserved, frame, []
        for var, array in given.items():
            self._bind(var, array)
        last = {var: op for op in block.ops for var in op.reads if var.size > SMALL}
        last |= dict.fromkeys(block.results)
        for op in block.ops:
            if frame.large:
                frame.large = {var: array for var, array in frame.large.items() if var in last}
                frame.dying = [var for var in frame.large if last[var] is op]
            for var, array in zip(op.results, self._operate(op), strict=True):
                self._bind(var, array)
            for var in frame.dying:
                frame.large.pop(var, None)
            if code.reserved:
                needed = {storage for array in frame.large.values() for storage in array.reads}
                code.free += [storage for storage in code.reserved if storage not in needed]
                code.reserved = [storage for storage in code.reserved if storage in needed]
        frame.large = {var: array for var, array in frame.large.items() if var in block.results}
        for var in block.results:
            self.store_pending(var, unless_alone=block.results.count(var) == 1)
        yield [self.read(var) for var in block.results]
        code.free += code.reserved
        self.frame, code.reserved = frame.parent or frame, outer

    def store_pending(self, var: Var, unless_alone: bool = False) -> None:
        """Does the work that `var` waits for, in one loop with all that waits in its shape."""
        large = self.frame.large
        if var not in large or not _is_pending(large[var]):
            return
        waiting = {v: x for v, x in large.items() if v.shape == var.shape and _is_pending(x)}
        if unless_alone and len(waiting) == 1:
            return
        buffers = {v: allocate(x, x.varying) for v, x in waiting.items()}

        def visit(index: Index) -> None:
            for v, array in waiting.items():
                buffers[v].set(index, array.get(index))

        self.code.each(var.shape, visit)
        large.update(buffers)

    def _own(self, op: Op, var: Var, varying: bool) -> Buffer:
        """A buffer with the entries of `var` that the op may change: its own, if possible."""
        frame, array = self.frame, self.read(var)
        if (
            isinstance(array, Buffer)
            and array.varying == varying
            and array.storage in (*frame.lent, *self.code.reserved)
            and var in frame.dying
            and op.reads.count(var) == 1
        ):
            others = {
                v: x for v, x in frame.large.items() if v is not var and x.reads & array.reads
            }
            if sum(x.size for x in others.values()) < array.size:
                frame.large.update({v: stored(x) for v, x in others.items()})
                return array
        return stored(array, varying)

    def _operate(self, op: Op) -> Sequence[Array]:
        name, result, code = op.name, op.results[0], self.code
        if (name in ELEMENTWISE or name in EXPANSIONS) and (
            name != "bitcast_convert_type" or op.inputs[0].shape == result.shape
        ):
            return [self._elementwise(op)]
        for var in op.reads if self.frame.large else ():
            once = name in _READ_ONCE and var in self.frame.dying and op.reads.count(var) == 1
            self.store_pending(var, unless_alone=once)
        if op.blocks:
            return getattr(self, f"_{name}")(op)
        if name not in _RULES:
            raise Unsupported(f"the primitive {name}")
        like = self.like(result, any(self.read(var).varying for var in op.inputs))
        changed = []
        if name in IN_PLACE:
            first: Any = self.read(op.inputs[0])
            if first.size > SMALL:
                like.varying |= result in self.varying
                changed = [self._own(op, op.inputs[0], like.varying)]
            else:
                changed = [Entries(code, first.shape, first.dtype, first.values)]
        arrays = changed + [self.read(var) for var in op.inputs[len(changed) :]]
        results = _RULES[name](like, *arrays, **op.params)
        return results if isinstance(results, list) else [results]

    def _elementwise(self, op: Op) -> Array:
        [result] = op.results
        if result.size > SMALL:
            for var in op.inputs:
                if (
                    var.shape != result.shape
                    or getattr(self.read(var), "depth", 0) > _LONGEST_CHAIN
                ):
                    self.store_pending(var)
        arrays: list[Any] = [self.read(var) for var in op.inputs]
        if result.size == 1:
            value = self._scalar(op, [x.values[0] for x in arrays])
            return Entries(self.code, result.shape, result.dtype, [value])

        def entry(x: Array, index: Index) -> Value:
            if x.shape != result.shape:
                index = tuple(0 if n == 1 else i for i, n in zip(index, x.shape, strict=False))
            return x.get(index)

        like = self.like(result, any(x.varying for x in arrays))
        return computed(like, lambda i: self._scalar(op, [entry(x, i) for x in arrays]), *arrays)

    def _scalar(self, op: Op, values: Values) -> Value:
        dtype = op.results[0].dtype
        if op.name not in EXPANSIONS or (op.name in ELEMENTWISE and dtype.kind != "f"):
            return self.code.apply(op.name, values, dtype)
        block = _elementary(op.name, tuple(v.dtype for v in values), tuple(op.params.items()))
        pairs = list(zip(block.params, values, strict=True))
        outer = self.varying
        self.varying = _varying_in(block, tuple(var for var, value in pairs if value.varying))
        with self.run(block, {var: Entries(self.code, (), x.dtype, [x]) for var, x in pairs}) as [
            y
        ]:
            self.varying = outer
            return y.get(())

    @contextlib.contextmanager
    def _masked(self, mask: Value) -> Iterator[None]:
        outer, self.code.mask = self.code.mask, mask
        yield
        self.code.mask = outer

    def _start(self, op: Op) -> tuple[_Carry, list[Value]]:
        params = op.blocks[0].params[: op.carried]
        slots = {
            n: self._own(op, op.inputs[n], param in self.varying)
            for n, param in enumerate(params)
            if param.size > SMALL
        }
        carry = _Carry(self, params, slots)
        return carry, carry.values([self.read(var) for var in op.inputs])

    def _scan(self, op: Op) -> list[Array]:
        code, [body], length = self.code, op.blocks, op.params["length"]
        if length >= 2**31:
            raise Unsupported(f"a scan of {length} steps")
        carry, values = self._start(op)
        xs = [self.read(var) for var in op.inputs[op.carried :]]
        ys = [allocate(self.like(var), var in self.varying) for var in op.results[op.carried :]]

        def step(n: Position, now: Values) -> Values:
            n = code.plus(code.times(n, -1), length - 1) if op.params["reverse"] else n
            given = dict(zip(body.params, carry.arrays(now) + [row(x, n) for x in xs], strict=True))
            with self.run(body, given, [*carry.slots.values()]) as results:
                for stack, y in zip(ys, results[op.carried :], strict=True):
                    place(stack, y, lambda index: (n, *index))
                return carry.assign(results)

        unroll = op.params["unroll"]
        if length <= 1 or (length <= SMALL and (unroll is True or not 0 < unroll < length)):
            values = functools.reduce(lambda now, n: step(n, now), range(length), values)
        else:
            brief = length <= _BRIEF_SCAN and not any(inner.blocks for inner in body.ops)
            values = code.repeat(length, values, step, poll=length > SMALL and not brief)
        return [*carry.arrays(values), *ys]

    def _while(self, op: Op) -> list[Array]:
        """Goes on while any lane at work does. The others keep their carry."""
        code, (body, condition), going = self.code, op.blocks, []
        carry, values = self._start(op)

        def test(now: Values) -> Value:
            with self.run(condition, dict(zip(body.params, carry.arrays(now), strict=True))) as [x]:
                flag = x.get(())
            going.append(code.binary("and", flag, code.mask) if flag.varying else flag)
            return code.select(code.interrupted(), False, code.any(going[0]))

        def step(now: Values) -> Values:
            given, [flag] = dict(zip(body.params, carry.arrays(now), strict=True)), going
            with (
                self._masked(flag if flag.varying else code.mask),
                self.run(body, given, [*carry.slots.values()]) as results,
            ):
                new = carry.assign(results)
            return self._kept(flag, new, now) if flag.varying else new

        return carry.arrays(code.loop(values, test, step))

    def _kept(self, flag: Value, new: Values, old: Values) -> list[Value]:
        chosen = (self.code.select(flag, a, b) for a, b in zip(new, old, strict=True))
        return list(map(self.code.spread, chosen))

    def _cond(self, op: Op) -> list[Array]:
        """Runs each branch that some lane takes."""
        code, which, slots, given = self.code, self.read(op.inputs[0]).get(()), {}, {}
        for n, var in enumerate(op.results):
            if var.size > SMALL:
                # A result takes the place of an array that some branch changes or passes on.
                varying = var in self.varying
                sources = (_origin(branch, branch.results[n]) for branch in op.blocks)
                fitting = [
                    v
                    for v in sources
                    if v in op.reads and v not in given and (v in self.varying) == varying
                ]
                if fitting:
                    given[fitting[0]] = self._own(op, fitting[0], varying)
                    slots[n] = reshape(self.like(var), given[fitting[0]])
                else:
                    slots[n] = allocate(self.like(var), varying)
        carry, last = _Carry(self, op.results, slots), len(op.blocks) - 1

        def run(n: int) -> Values:
            with self.run(op.blocks[n], given, [*given.values()]) as results:
                return carry.assign(results)

        def taken(n: int) -> Value:
            natural = code.convert(which, np.dtype(np.uint32))
            return code.binary("ge" if n == last else "eq", natural, n)

        def choose(n: int) -> Values:
            if n == last:
                return run(n)
            skips = len(op.blocks[n].ops) <= 1
            return code.branch(taken(n), lambda: run(n), lambda: choose(n + 1), skips)

        def merge(old: Values, n: int) -> Values:
            flag = code.binary("and", taken(n), code.mask)

            def work() -> Values:
                with self._masked(flag):
                    return self._kept(flag, run(n), old) if n else run(n)

            if not slots and _is_cheap(op.blocks[n]):
                return work()
            return code.branch(code.any(flag), work, lambda: old or zeros)

        if not which.varying:
            return carry.arrays(choose(0))
        zeros = carry.values([x if x.size > SMALL else blank(x) for x in carry.likes])
        return carry.arrays(functools.reduce(merge, range(last + 1), []))


def _origin(block: Block, var: Var) -> Var:
    """The array from outside the block that may have become `var` in place."""
    for op in reversed(block.ops):
        if var in op.results:
            n = op.results.index(var)
            if op.name == "cond":
                origins = [_origin(branch, branch.results[n]) for branch in op.blocks]
                var = next((v for v in origins if v in op.reads), var)
            elif op.name in IN_PLACE or op.name == "reshape" or n < op.carried:
                var = op.inputs[n]
    return var
