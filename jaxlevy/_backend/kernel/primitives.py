"""The primitives that move or combine entries, each as a rule on indices.

A rule gets the op's params and arrays, and `like`, which has the shape and type of its result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxlevy._backend.kernel import Unsupported
from jaxlevy._backend.kernel.arrays import (
    Array,
    Buffer,
    Combine,
    Entries,
    View,
    blank,
    indices,
    stored,
)
from jaxlevy._backend.kernel.code import BOOL, INDEX, Value, Values
from jaxlevy._backend.kernel.memory import SMALL, Index, Memory, Position, Shape

_LONGEST_SORT = 128
# A longer sum is taken in float64, since adding in order loses more than XLA's tree does.
_LONGEST_SINGLE_SUM = 512


def computed(like: Array, find: Callable[[Index], Value], *operands: Array) -> Array:
    return View(
        like, find, operands, 1 + max([getattr(x, "depth", 0) for x in operands], default=0)
    )


def moved(like: Array, x: Array, source: Callable[[Index], Index]) -> Array:
    """The entries of `x`, each from the index that `source` gives."""
    if like.size <= SMALL:
        values = x.take([source(index) for index in indices(like.shape)])
        return Entries(like.code, like.shape, like.dtype, values)
    return View(like, lambda index: x.get(source(index)), [x])


def _like(x: Array, shape: Sequence[int]) -> Array:
    return Array(x.code, tuple(shape), x.dtype, x.varying)


def _merged(rank: int, *groups: tuple[Sequence[int], Sequence[Position]]) -> Index:
    """An index with the given parts on the given axes. The last group has the other axes."""
    parts = {axis: i for axes, index in groups[:-1] for axis, i in zip(axes, index, strict=True)}
    rest = iter(groups[-1][1])
    return tuple(parts[axis] if axis in parts else next(rest) for axis in range(rank))


def _without(items: Sequence[Any], axes: Sequence[int]) -> tuple[Any, ...]:
    return tuple(item for axis, item in enumerate(items) if axis not in axes)


def _shifted(code: Memory, index: Index, starts: Sequence[Position]) -> Index:
    return tuple(map(code.plus, index, starts))


def reshape(like: Array, x: Array) -> Array:
    code = x.code
    if isinstance(x, Entries):
        return Entries(code, like.shape, x.dtype, x.values)
    if isinstance(x, Buffer):
        return Buffer(_like(x, like.shape), x.pointer, x.storage)

    def source(index: Index) -> Index:
        if [n for n in like.shape if n != 1] == [n for n in x.shape if n != 1]:
            parts = (i for i, n in zip(index, like.shape, strict=True) if n != 1)
            return tuple(0 if n == 1 else next(parts) for n in x.shape)
        moving, fixed = code.ravel(index, like.shape)
        rest, found = code.plus(moving or 0, fixed), []
        for size in x.shape[:0:-1]:
            rest, part = code.divmod(rest, size)
            found.append(part)
        return rest, *found[::-1]

    return moved(like, x, source)


def _broadcast(like: Array, x: Array, broadcast_dimensions: Shape, **_: Any) -> Array:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return moved(like, x, lambda index: tuple(0 if n == 1 else index[axis] for axis, n in axes))


def _slice(like: Array, x: Array, start_indices: Shape, strides: Shape | None, **_: Any) -> Array:
    code, steps = x.code, [int(n) for n in strides or [1] * len(x.shape)]
    starts = [int(n) for n in start_indices]
    return moved(like, x, lambda i: _shifted(code, tuple(map(code.times, i, steps)), starts))


def _reverse(like: Array, x: Array, dimensions: Shape) -> Array:
    def source(index: Index) -> Index:
        turned = (x.code.plus(x.code.times(index[a], -1), x.shape[a] - 1) for a in dimensions)
        return _merged(len(index), (dimensions, [*turned]), ((), _without(index, dimensions)))

    return moved(like, x, source)


def row(x: Array, position: Position, axis: int = 0) -> Array:
    like = _like(x, _without(x.shape, [axis]))
    like.varying |= isinstance(position, Value) and position.varying
    return moved(like, x, lambda index: (*index[:axis], position, *index[axis:]))


def _split(like: Array, x: Array, sizes: Shape, axis: int) -> list[Array]:
    parts, starts = [], [0] * len(x.shape)
    for size in map(int, sizes):
        parts.append(
            _slice(_like(x, (*x.shape[:axis], size, *x.shape[axis + 1 :])), x, tuple(starts), None)
        )
        starts[axis] += size
    return parts


def place(target: Entries | Buffer, x: Array, where: Callable[[Index], Index]) -> None:
    x.code.each(x.shape, lambda index: target.set(where(index), x.get(index)))


def _concatenate(like: Array, *parts: Array, dimension: int) -> Array:
    result, starts = blank(like), [0] * len(like.shape)
    for part in parts:
        place(result, part, lambda index: _shifted(like.code, index, starts))
        starts[dimension] += part.shape[dimension]
    return result


def _stack(like: Array, *parts: Array, axis: int) -> Array:
    result = blank(like)
    for n, part in enumerate(parts):
        place(result, part, lambda index, n=n: (*index[:axis], n, *index[axis:]))
    return result


def _pad(like: Array, x: Array, fill: Array, padding_config: Any) -> Array:
    code, result = like.code, blank(like)
    code.each(like.shape, lambda index: result.set(index, fill.get(())))
    # Negative padding cuts entries off. These are the first that stay, their number and places.
    steps, firsts, counts, starts = [], [], [], []
    for (low, _, gap), size, room in zip(padding_config, x.shape, like.shape, strict=True):
        low, step = int(low), int(gap) + 1
        steps.append(step)
        firsts.append(max(0, -(low // step)))
        counts.append(max(0, min(size, -((low - room) // step)) - firsts[-1]))
        starts.append(low + firsts[-1] * step)
    kept = _slice(_like(x, counts), x, tuple(firsts), None)
    place(result, kept, lambda i: _shifted(code, tuple(map(code.times, i, steps)), starts))
    return result


def _iota(like: Array, dimension: int, **_: Any) -> Array:
    return View(like, lambda i: like.code.convert(*like.code.alike(i[dimension]), like.dtype), [])


def rebitcast(like: Array, x: Array) -> Array:
    """A bitcast between widths. The narrow parts lie on a last axis, the lowest first."""
    code, old, new = x.code, x.dtype.itemsize, like.dtype.itemsize
    narrow, wide = np.dtype(f"u{min(old, new)}"), np.dtype(f"u{max(old, new)}")

    def part(index: Index) -> Value:
        by = code.convert(*code.alike(code.times(index[-1], 8 * new)), wide)
        shifted = code.binary("shift_right_logical", code.bitcast(x.get(index[:-1]), wide), by)
        return code.bitcast(code.convert(shifted, narrow), like.dtype)

    def whole(index: Index) -> Value:
        total = code.constant(0, wide)
        for n in range(new // old):
            word = code.convert(code.bitcast(x.get((*index, n)), narrow), wide)
            total = code.binary("or", total, code.binary("shift_left", word, 8 * old * n))
        return code.bitcast(total, like.dtype)

    return computed(like, part if old > new else whole, x)


def _start(code: Memory, start: Value, last: int) -> tuple[Position, Value]:
    """The nearest start from 0 to `last`, and whether it is the one that was asked for."""
    start = code.convert(start, INDEX) if start.dtype.itemsize < 4 else start
    nearest = code.clamp(0, start, last) if last else code.constant(0, start.dtype)
    position = code.convert(nearest, INDEX)
    fits = code.binary("eq", nearest, start)
    return position if position.constant is None else int(position.constant), fits


def _starts(x: Array, starts: Sequence[Array], sizes: Shape) -> list[Position]:
    triples = zip(starts, x.shape, sizes, strict=True)
    return [_start(x.code, start.get(()), room - size)[0] for start, room, size in triples]


def _dynamic_slice(like: Array, x: Array, *starts: Array, **_: Any) -> Array:
    first = _starts(x, starts, like.shape)
    return moved(like, x, lambda index: _shifted(x.code, index, first))


def _combiner(code: Memory, name: str, dtype: np.dtype) -> Combine:
    return lambda old, new: new if name == "set" else code.apply(name, [old, new], dtype)


def _update_window(
    x: Any, shape: Shape, item: Callable[[Index], tuple[Index, Value]], how: str, flag: Value
) -> None:
    combine = _combiner(x.code, how, x.dtype)
    if math.prod(shape) <= SMALL:
        x.update([item(index) for index in indices(shape)], combine, flag)
    else:
        x.code.each(shape, lambda index: x.update([item(index)], combine, flag))


def _update_slice(how: str, like: Array, x: Array, new: Array, *starts: Array, **_: Any) -> Array:
    code, first, always = x.code, _starts(x, starts, new.shape), x.code.constant(True, BOOL)
    _update_window(x, new.shape, lambda i: (_shifted(code, i, first), new.get(i)), how, always)
    return x


def _window(
    x: Array, starts: Array, batch: Index, sizes: Sequence[int], axes: Shape, paired: Any
) -> tuple[list[Position], Value]:
    """Where a window of a gather or scatter starts, and whether it was in range as given."""
    code = x.code
    first: list[Position] = [0] * len(x.shape)
    fits = code.constant(True, BOOL)
    for n, axis in enumerate(axes):
        first[axis], inside = _start(code, starts.get((*batch, n)), x.shape[axis] - sizes[axis])
        fits = code.binary("and", fits, inside)
    for axis, source in zip(*paired, strict=True):
        first[axis] = batch[source]
    return first, fits


def _gather(like: Array, x: Array, starts: Array, **params: Any) -> Array:
    code, numbers = x.code, params["dimension_numbers"]
    paired = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    dropped = *numbers.collapsed_slice_dims, *paired[0]
    sizes = [max(size, axis in dropped) for axis, size in enumerate(params["slice_sizes"])]
    if x.size == 0:
        return View(like, None, [])

    @functools.lru_cache(1 if like.size <= SMALL else 0)
    def window(batch: Index) -> tuple[list[Position], Value]:
        return _window(x, starts, batch, sizes, numbers.start_index_map, paired)

    def source(index: Index) -> Index:
        offsets = [index[axis] for axis in numbers.offset_dims]
        within = _merged(len(x.shape), (dropped, [0] * len(dropped)), ((), offsets))
        return _shifted(code, within, window(_without(index, numbers.offset_dims))[0])

    found = moved(like, x, source)

    def find(index: Index) -> Value:
        if params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return found.get(index)
        fits = window(_without(index, numbers.offset_dims))[1]
        return code.select(fits, found.get(index), code.constant(params["fill_value"], x.dtype))

    return computed(like, find, x, starts)


def _scatter(how: str, like: Array, x: Array, starts: Array, new: Array, **params: Any) -> Array:
    code, numbers = x.code, params["dimension_numbers"]
    if how == "set" and params["update_jaxpr"] is not None:
        inner = params["update_jaxpr"]
        if inner.eqns or inner.outvars[0] is not inner.invars[1]:
            raise Unsupported("the primitive scatter, with a function to apply")
    paired = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    dropped, axes = (*numbers.inserted_window_dims, *paired[0]), numbers.update_window_dims
    shape = tuple(new.shape[axis] for axis in axes)
    sizes: Any = _merged(len(x.shape), (dropped, [1] * len(dropped)), ((), shape))
    x = stored(x, like.varying) if isinstance(x, Entries) and new.size > SMALL else x

    def visit(batch: Index) -> None:
        first, fits = _window(x, starts, batch, sizes, numbers.scatter_dims_to_operand_dims, paired)

        def item(offsets: Index) -> tuple[Index, Value]:
            within = _merged(len(x.shape), (dropped, [0] * len(dropped)), ((), offsets))
            value = new.get(_merged(len(new.shape), (axes, offsets), ((), batch)))
            return _shifted(code, within, first), value

        clipped = params["mode"] == GatherScatterMode.CLIP
        _update_window(x, shape, item, how, code.constant(True, BOOL) if clipped else fits)

    if x.size and new.size:
        code.each(_without(new.shape, axes), visit)
    return x


def _neutral(code: Memory, name: str, dtype: np.dtype) -> Value:
    if name in ("min", "max") and dtype != BOOL:
        low, high = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return code.constant(low if name == "max" else high, dtype)
    return code.constant({"mul": 1, "min": 1, "and": -1}.get(name, 0), dtype)


def _total(name: str, x: Array, shape: Shape, step: Callable[[Index, Value], Value]) -> Value:
    """Folds `step` over the shape, from the neutral number of the operation `name`."""
    code, count = x.code, math.prod(shape)
    widen = name == "add" and x.dtype == np.float32 and count > _LONGEST_SINGLE_SUM
    start = _neutral(code, name, np.dtype(np.float64) if widen else x.dtype)
    start = code.spread(start, x.varying and count > SMALL)
    [total] = code.fold(shape, [start], lambda index, now: [step(index, now[0])])
    return code.convert(total, x.dtype)


def _reduce(name: str, like: Array, x: Array, axes: Shape, **_: Any) -> Array:
    code = x.code

    def find(index: Index) -> Value:
        def step(inner: Index, total: Value) -> Value:
            value = x.get(_merged(len(x.shape), (axes, inner), ((), index)))
            return code.apply(name, [total, code.convert(value, total.dtype)], total.dtype)

        return _total(name, like, tuple(x.shape[axis] for axis in axes), step)

    return computed(like, find, x)


def _cumulative(name: str, like: Array, x: Array, axis: int, reverse: bool) -> Array:
    code, result, count = x.code, blank(like), x.shape[axis]

    def visit(index: Index) -> None:
        def step(inner: Index, total: Value) -> Value:
            n = code.plus(code.times(inner[0], -1), count - 1) if reverse else inner[0]
            here = *index[:axis], n, *index[axis:]
            total = code.apply(name, [total, code.convert(x.get(here), total.dtype)], total.dtype)
            result.set(here, code.convert(total, x.dtype))
            return total

        _total(name, like, (count,), step)

    code.each(_without(x.shape, [axis]) if x.size else (0,), visit)
    return result


def _position_of(better: str, like: Array, x: Array, axes: Shape, **_: Any) -> Array:
    """`argmin` or `argmax`: the first NaN, or else the first of the best."""
    code, [axis] = x.code, axes

    def find(index: Index) -> Value:
        def step(inner: Index, now: Values) -> Values:
            value, best = x.get((*index[:axis], *inner, *index[axis:])), now[0]
            wins = code.binary(
                "or", code.binary(better, value, best), code.binary("ne", value, value)
            )
            wins = code.binary("and", wins, code.binary("eq", best, best))
            return [code.select(wins, value, best), code.select(wins, inner[0], now[1])]

        start = x.get((*index[:axis], 0, *index[axis:])), code.constant(0, INDEX)
        end = code.fold((x.shape[axis],), [code.spread(v, x.varying) for v in start], step)
        return code.convert(end[1], like.dtype)

    return computed(like, find, x)


def _dot(like: Array, a: Array, b: Array, dimension_numbers: Any, **_: Any) -> Array:
    code, (summed, paired) = a.code, dimension_numbers
    first_free = len(paired[0])
    second_free = len(a.shape) - len(summed[0])

    def find(index: Index) -> Value:
        batch, free = index[:first_free], (index[first_free:second_free], index[second_free:])

        def step(inner: Index, total: Value) -> Value:
            left, right = (
                x.get(_merged(len(x.shape), (summed[n], inner), (paired[n], batch), ((), free[n])))
                for n, x in enumerate((a, b))
            )
            left, right = (
                code.convert(code.convert(v, like.dtype), total.dtype) for v in (left, right)
            )
            return code.multiply_add(left, right, total)

        return _total("add", like, tuple(a.shape[axis] for axis in summed[0]), step)

    return computed(like, find, a, b)


def _sort(like: Array, *arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Swaps neighbours, which keeps ties in order and treats all lanes alike."""
    code, count = like.code, like.shape[dimension]
    if count > _LONGEST_SORT:
        raise Unsupported(f"the primitive sort, of {count} entries")
    buffers = [stored(x, like.varying) for x in arrays]

    def rank(x: Value) -> Value:
        if x.dtype.kind == "f":
            x = code.select(code.binary("eq", x, 0), 0, x)
            x = code.select(code.binary("eq", x, x), x, np.nan)
        return code.rank(x)

    def visit(index: Index, n: Value, _: Values) -> Values:
        pair = [(*index[:dimension], i, *index[dimension:]) for i in (n, code.plus(n, 1))]
        values, swap = [x.take(pair) for x in buffers], code.constant(False, BOOL)
        for left, right in (map(rank, both) for both in values[:num_keys][::-1]):
            swap = code.select(code.binary("eq", left, right), swap, code.binary("gt", left, right))
        for x, (left, right) in zip(buffers, values, strict=True):
            x.set(pair[0], code.select(swap, right, left))
            x.set(pair[1], code.select(swap, left, right))
        return []

    def sweep(index: Index) -> None:
        one = functools.partial(visit, index)
        code.repeat(
            count - 1, [], lambda n, _: code.repeat(code.binary("sub", count - 1, n), [], one)
        )

    code.each(_without(like.shape, [dimension]) if count > 1 else (0,), sweep)
    return list(buffers)


def _any_path(like: Array, flags: Array) -> Array:
    code = flags.code
    flag = _reduce("or", _like(flags, ()), flags, tuple(range(len(flags.shape)))).get(())
    flag = code.any(code.binary("and", flag, code.mask)) if flag.varying else flag
    return Entries(code, (), BOOL, [flag])


# These change their first operand, which the caller must own.
IN_PLACE: dict[str, Callable[..., Any]] = {
    "dynamic_update_slice": functools.partial(_update_slice, "set"),
    "add_slice": functools.partial(_update_slice, "add"),
    "scatter": functools.partial(_scatter, "set"),
    **{f"scatter-{n}": functools.partial(_scatter, n) for n in ("add", "sub", "mul", "min", "max")},
}
_OPERATIONS = {"sum": "add", "prod": "mul", "min": "min", "max": "max"}
_REDUCTIONS = _OPERATIONS | {"and": "and", "or": "or", "xor": "xor"}
RULES: dict[str, Callable[..., Any]] = {
    **IN_PLACE,
    **{f"reduce_{n}": functools.partial(_reduce, name) for n, name in _REDUCTIONS.items()},
    **{f"cum{n}": functools.partial(_cumulative, name) for n, name in _OPERATIONS.items()},
    "any_path": _any_path,
    "argmax": functools.partial(_position_of, "gt"),
    "argmin": functools.partial(_position_of, "lt"),
    "bitcast_convert_type": lambda like, x, **_: rebitcast(like, x),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "empty": lambda like, **_: View(like, None, []),
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": reshape,
    "rev": _reverse,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "stack": _stack,
    "tile": lambda like, x, **_: moved(
        like,
        x,
        lambda index: tuple(x.code.divmod(i, n)[1] for i, n in zip(index, x.shape, strict=True)),
    ),
    "transpose": lambda like, x, permutation: moved(
        like, x, lambda index: _merged(len(index), (permutation, index), ((), ()))
    ),
    "unstack": lambda like, x, axis: [row(x, n, axis) for n in range(x.shape[axis])],
}
# These read each entry of these operands once, so work that leads to one need not be stored.
READ_ONCE = {"concatenate", "stack", "dynamic_update_slice", "add_slice"}
READ_ONCE |= {name for name in RULES if name.startswith(("reduce_", "cum"))}
