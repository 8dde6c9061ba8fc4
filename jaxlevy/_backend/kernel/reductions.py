"""The primitives that combine many entries: reductions, products and sorts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlevy._backend.kernel import Unsupported
from jaxlevy._backend.kernel.arrays import Array, Entries, blank, stored
from jaxlevy._backend.kernel.code import BOOL, INDEX, Value, Values
from jaxlevy._backend.kernel.indexing import computed, merged, shaped, without
from jaxlevy._backend.kernel.memory import SMALL, Index, Memory, Shape

_LONGEST_SORT = 1024
# A longer sum is taken in float64, since adding in order loses more than XLA's tree does.
_LONGEST_SINGLE_SUM = 512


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
            value = x.get(merged(len(x.shape), (axes, inner), ((), index)))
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

    code.each(without(x.shape, [axis]) if x.size else (0,), visit)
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
                x.get(merged(len(x.shape), (summed[n], inner), (paired[n], batch), ((), free[n])))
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

    code.each(without(like.shape, [dimension]) if count > 1 else (0,), sweep)
    return list(buffers)


def _any_path(like: Array, flags: Array) -> Array:
    code = flags.code
    flag = _reduce("or", shaped(flags, ()), flags, tuple(range(len(flags.shape)))).get(())
    flag = code.any(code.binary("and", flag, code.mask)) if flag.varying else flag
    return Entries(code, (), BOOL, [flag])


_OPERATIONS = {"sum": "add", "prod": "mul", "min": "min", "max": "max"}
_ALL_OPERATIONS = _OPERATIONS | {"and": "and", "or": "or", "xor": "xor"}
REDUCTIONS: dict[str, Callable[..., Any]] = {
    **{f"reduce_{n}": functools.partial(_reduce, name) for n, name in _ALL_OPERATIONS.items()},
    **{f"cum{n}": functools.partial(_cumulative, name) for n, name in _OPERATIONS.items()},
    "any_path": _any_path,
    "argmax": functools.partial(_position_of, "gt"),
    "argmin": functools.partial(_position_of, "lt"),
    "dot_general": _dot,
    "sort": _sort,
}
