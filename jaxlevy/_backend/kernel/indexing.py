"""The primitives that move entries, each as a rule on indices.

A rule gets the op's params and arrays, and `like`, which has the shape and type of its result.
"""

import copy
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
from jaxlevy._backend.kernel.code import BOOL, INDEX, Value
from jaxlevy._backend.kernel.memory import SMALL, Index, Memory, Position, Shape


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


def shaped(x: Array, shape: Sequence[int]) -> Array:
    return Array(x.code, tuple(shape), x.dtype, x.varying)


def merged(rank: int, *groups: tuple[Sequence[int], Sequence[Position]]) -> Index:
    """An index with the given parts on the given axes. The last group has the other axes."""
    parts = {axis: i for axes, index in groups[:-1] for axis, i in zip(axes, index, strict=True)}
    rest = iter(groups[-1][1])
    return tuple(parts[axis] if axis in parts else next(rest) for axis in range(rank))


def without(items: Sequence[Any], axes: Sequence[int]) -> tuple[Any, ...]:
    return tuple(item for axis, item in enumerate(items) if axis not in axes)


def _shifted(code: Memory, index: Index, starts: Sequence[Position]) -> Index:
    return tuple(map(code.plus, index, starts))


def reshape(like: Array, x: Array) -> Array:
    code = x.code
    if isinstance(x, Entries):
        return Entries(code, like.shape, x.dtype, x.values)
    if isinstance(x, Buffer):
        x = copy.copy(x)
        x.shape = like.shape
        return x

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
        return merged(len(index), (dimensions, [*turned]), ((), without(index, dimensions)))

    return moved(like, x, source)


def row(x: Array, position: Position, axis: int = 0) -> Array:
    like = shaped(x, without(x.shape, [axis]))
    like.varying |= isinstance(position, Value) and position.varying
    return moved(like, x, lambda index: (*index[:axis], position, *index[axis:]))


def _split(like: Array, x: Array, sizes: Shape, axis: int) -> list[Array]:
    parts, starts = [], [0] * len(x.shape)
    for size in map(int, sizes):
        parts.append(
            _slice(shaped(x, (*x.shape[:axis], size, *x.shape[axis + 1 :])), x, tuple(starts), None)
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
    kept = _slice(shaped(x, counts), x, tuple(firsts), None)
    place(result, kept, lambda i: _shifted(code, tuple(map(code.times, i, steps)), starts))
    return result


def _iota(like: Array, dimension: int, **_: Any) -> Array:
    return View(like, lambda i: like.code.convert(like.code.alike(i[dimension])[0], like.dtype), [])


def rebitcast(like: Array, x: Array) -> Array:
    """A bitcast between widths. The narrow parts lie on a last axis, the lowest first."""
    code, old, new = x.code, x.dtype.itemsize, like.dtype.itemsize
    narrow, wide = np.dtype(f"u{min(old, new)}"), np.dtype(f"u{max(old, new)}")

    def part(index: Index) -> Value:
        by = code.convert(code.alike(code.times(index[-1], 8 * new))[0], wide)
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

    @functools.lru_cache(1 if like.size <= SMALL else 0)
    def window(batch: Index) -> tuple[list[Position], Value]:
        return _window(x, starts, batch, sizes, numbers.start_index_map, paired)

    def source(index: Index) -> Index:
        offsets = [index[axis] for axis in numbers.offset_dims]
        within = merged(len(x.shape), (dropped, [0] * len(dropped)), ((), offsets))
        return _shifted(code, within, window(without(index, numbers.offset_dims))[0])

    found = moved(like, x, source)

    def find(index: Index) -> Value:
        if params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return found.get(index)
        fits = window(without(index, numbers.offset_dims))[1]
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
    sizes: Any = merged(len(x.shape), (dropped, [1] * len(dropped)), ((), shape))
    x = stored(x, like.varying) if isinstance(x, Entries) and new.size > SMALL else x

    def visit(batch: Index) -> None:
        first, fits = _window(x, starts, batch, sizes, numbers.scatter_dims_to_operand_dims, paired)

        def item(offsets: Index) -> tuple[Index, Value]:
            within = merged(len(x.shape), (dropped, [0] * len(dropped)), ((), offsets))
            value = new.get(merged(len(new.shape), (axes, offsets), ((), batch)))
            return _shifted(code, within, first), value

        clipped = params["mode"] == GatherScatterMode.CLIP
        _update_window(x, shape, item, how, code.constant(True, BOOL) if clipped else fits)

    if x.size and new.size:
        code.each(without(new.shape, axes), visit)
    return x


# These change their first operand, which the caller must own.
IN_PLACE: dict[str, Callable[..., Any]] = {
    "dynamic_update_slice": functools.partial(_update_slice, "set"),
    "add_slice": functools.partial(_update_slice, "add"),
    "scatter": functools.partial(_scatter, "set"),
    **{f"scatter-{n}": functools.partial(_scatter, n) for n in ("add", "sub", "mul", "min", "max")},
}
MOVES: dict[str, Callable[..., Any]] = {
    "bitcast_convert_type": lambda like, x, **_: rebitcast(like, x),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "empty": lambda like, **_: View(like, None, []),
    "empty2": lambda like, **_: View(like, None, []),
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "stack": _stack,
    "tile": lambda like, x, **_: moved(
        like,
        x,
        lambda index: tuple(x.code.divmod(i, n)[1] for i, n in zip(index, x.shape, strict=True)),
    ),
    "transpose": lambda like, x, permutation: moved(
        like, x, lambda index: merged(len(index), (permutation, index), ((), ()))
    ),
    "unstack": lambda like, x, axis: [row(x, n, axis) for n in range(x.shape[axis])],
}
