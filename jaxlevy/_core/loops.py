"""A masked loop of unknown length, with derivatives in both modes and bounded memory.

It goes on while any path has work left, so it never cuts a path short. Reverse mode cannot pass a
`while_loop`. So the loop is a primitive, whose tangent is a linear map with a transpose of its own.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

from .derivatives import noting_tangents
from .paths import any_path, reaches_outside

S = TypeVar("S")
Arrays = Sequence[Array]

# The states that a reverse pass keeps at once, and those of them that halving can need.
_CHECKPOINTS, _FOR_HALVING = 64, 32


def repeat(
    going: Callable[[S], Bool[Array, ""]],
    body: Callable[[S], S],
    state: S,
    second_order: str,
    sums: Callable[[S], PyTree] = lambda state: (),
) -> S:
    """`while going(state): state = body(state)`, for one path.

    Args:
        going: Whether the path has work left.
        body: One round. It also runs on a path that is done, whose results it must not change.
        state: A pytree of arrays.
        second_order: The message with which a second derivative is refused.
        sums: The part of the state that the rounds add to and do not read. If the rest has no
            derivative, a reverse pass stores nothing.
    """
    leaves, structure = jax.tree.flatten(state)

    def one_round(*leaves: Array) -> list[Array]:
        state = body(structure.unflatten(leaves))
        return [going(state), *jax.tree.leaves(state)]

    leaves = [lax.convert_element_type(leaf, leaf.dtype) for leaf in map(jnp.asarray, leaves)]
    program = jax.make_jaxpr(one_round)(*leaves)
    jaxpr, constants = program.jaxpr, list(map(jnp.asarray, program.consts))

    def run(constants: Arrays, carry: Arrays) -> Arrays:
        return jax.core.eval_jaxpr(jaxpr, constants, *carry[1:])

    places = structure.unflatten(range(len(constants) + 1, len(constants) + 1 + len(leaves)))
    added_to = tuple(jax.tree.leaves(sums(places)))
    loop = _Loop(run, len(constants), added_to, second_order, frozenset(program.effects))
    bind = (
        loop.value if reaches_outside(loop.effects) else functools.partial(_loop_p.bind, call=loop)
    )
    return structure.unflatten(bind(*constants, going(state), *leaves)[2:])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Loop:
    """Its operands are the constants and then the carry, whose first entry says to go on."""

    one_round: Callable[[Arrays, Arrays], Arrays]
    constants: int
    # The places of the operands that are sums.
    sums: tuple[int, ...]
    second_order: str
    effects: frozenset[Any]

    def value(self, *operands: Array) -> list[Array]:
        """The number of rounds, and the last carry."""
        constants, carry = operands[: self.constants], list(operands[self.constants :])
        rounds, carry = lax.while_loop(
            lambda both: any_path(both[1][0]),
            lambda both: (both[0] + 1, list(self.one_round(constants, both[1]))),
            (jnp.zeros((), jnp.int32), carry),
        )
        return [rounds, *carry]


def _replaced(operands: Arrays, places: Sequence[int], values: Arrays) -> list[Array]:
    new = dict(zip(places, values, strict=True))
    return [new.get(place, operand) for place, operand in enumerate(operands)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Derivative:
    """A square linear map, of a vector with an entry for each of the loop's `moving` operands.

    Its operands are the number of rounds, the loop's operands and the vector.
    """

    loop: _Loop
    moving: tuple[int, ...]
    only_adds: bool
    transposed: bool = False
    # The `in_axes` of each `vmap` around it, the innermost first.
    batches: tuple[tuple[int | None, ...], ...] = ()

    def value(self, *operands: Array) -> list[Array]:
        def run(rounds: Array, *others: Array) -> list[Array]:
            point, vector = others[: -len(self.moving)], list(others[-len(self.moving) :])
            return (self._pull if self.transposed else self._push)(rounds, point, vector)

        return functools.reduce(jax.vmap, self.batches, run)(*operands)

    def _push(self, _rounds: Array, point: Arrays, vector: list[Array]) -> list[Array]:
        def run(values: list[Array]) -> list[Array]:
            operands = _replaced(point, self.moving, values)
            after = [*operands[: self.loop.constants], *self.loop.value(*operands)[1:]]
            return [after[place] for place in self.moving]

        return jax.jvp(run, ([point[place] for place in self.moving],), (vector,))[1]

    def _pull(self, rounds: Array, point: Arrays, vector: list[Array]) -> list[Array]:
        count = self.loop.constants
        constants, start = point[:count], list(point[count:])
        moving_constants = sum(place < count for place in self.moving)

        def advance(carry: Arrays) -> list[Array]:
            return list(self.loop.one_round(constants, carry))

        def pull_round(carry: Arrays, vector: list[Array]) -> tuple[list[Array], list[Array]]:
            """The next carry, and the cotangent before the round from that after it."""

            def run(values: list[Array]) -> tuple[list[Array], list[Array]]:
                operands = _replaced([*constants, *carry], self.moving, values)
                after = list(self.loop.one_round(operands[:count], operands[count:]))
                return [after[place - count] for place in self.moving[moving_constants:]], after

            here = [[*constants, *carry][place] for place in self.moving]
            _, pull, after = jax.vjp(run, here, has_aux=True)
            [parts] = pull(vector[moving_constants:])
            totals = map(lax.add, vector[:moving_constants], parts)
            return after, [*totals, *parts[moving_constants:]]

        if not self.only_adds:
            return _backwards(advance, lambda *both: pull_round(*both)[1], start, vector, rounds)

        def add_round(both: tuple[Arrays, list[Array]]) -> tuple[Arrays, list[Array]]:
            after, pulled = pull_round(both[0], [*both[1], *vector[moving_constants:]])
            return after, pulled[:moving_constants]

        both = start, vector[:moving_constants]
        _, totals = lax.while_loop(lambda both: any_path(both[0][0]), add_round, both)
        return [*totals, *vector[moving_constants:]]


def _backwards(
    advance: Callable[[S], S], visit: Callable[[S, Any], Any], start: S, total: Any, rounds: Array
) -> Any:
    """Fold `visit` over the states before each round, from the last to the first.

    A stack holds some of them, with their rounds' numbers. The others are computed again.
    """

    def read(stack: Any, top: Array) -> tuple[Array, S]:
        return jax.tree.map(lambda v: lax.dynamic_index_in_dim(v, top, keepdims=False), stack)

    def write(stack: Any, top: Array, entry: tuple[Array, S]) -> Any:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=top, axis=0)
        return jax.tree.map(put, stack, entry)

    def visit_last(carry: Any) -> Any:
        end, top, stack, total = carry

        def go_deeper(both: Any) -> Any:
            top, stack = both
            number, state = read(stack, top)
            parts = jnp.maximum(_CHECKPOINTS - _FOR_HALVING - top, 2)
            stride = jnp.maximum(lax.div(end - number, parts), 1)
            state = lax.fori_loop(np.int32(0), stride, lambda _, state: advance(state), state)
            return top + 1, write(stack, top + 1, (number + stride, state))

        def short_of_last(both: Any) -> Array:
            return read(both[1][0], both[0]) < end - 1

        top, stack = lax.while_loop(short_of_last, go_deeper, (top, stack))
        return end - 1, top - 1, stack, visit(read(stack, top)[1], total)

    zero = jnp.zeros((), jnp.int32)
    stack = jax.tree.map(lambda v: lax.empty((_CHECKPOINTS, *v.shape), v.dtype), (zero, start))
    carry = rounds, zero, write(stack, zero, (zero, start)), total
    return lax.while_loop(lambda carry: carry[0] > 0, visit_last, carry)[3]


def _loop_types(*operands: Any, call: _Loop) -> tuple[list[Any], frozenset[Any]]:
    carry = operands[call.constants :]
    whole = carry[0].sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        carry[0].update(shape=(), dtype=np.dtype(np.int32), sharding=whole),
        *carry,
    ], call.effects


def _on_first_axis(operands: Arrays, axes: Any, first_batched: int) -> tuple[list[Array], Any]:
    """A batch of operands, in which all from `first_batched` on have the axis, and their axes."""
    size = next(v.shape[axis] for v, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        lax.broadcast(v, (size,)) if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in zip(operands[first_batched:], axes[first_batched:], strict=True)
    ]
    return [*operands[:first_batched], *moved], (*axes[:first_batched], *[0] * len(moved))


def _batch_loop(operands: Arrays, axes: Any, *, call: _Loop) -> tuple[list[Array], list[Any]]:
    # It stays one loop, so that a reverse pass adds up the cotangents of what the paths share.
    operands, axes = _on_first_axis(operands, axes, call.constants)
    batched = jax.vmap(call.one_round, (list(axes[: call.constants]), 0))
    loop = dataclasses.replace(call, one_round=lambda *both: batched(*map(list, both)))
    return _loop_p.bind(*operands, call=loop), [None, *axes[call.constants :]]


def _moves_only_sums(loop: _Loop, operands: Arrays, moving: Sequence[int]) -> bool:
    """Whether tangents in the `moving` operands reach no other part of the carry."""
    count, moved = loop.constants, [False] * (len(operands) - loop.constants)
    if not loop.sums or any(place >= count and place not in loop.sums for place in moving):
        return False

    def push(*operands: Array) -> None:
        def run(values: list[Array]) -> list[Array]:
            given = _replaced(operands, moving, values)
            return noting_tangents(loop.one_round(given[:count], given[count:]), moved)

        values = [operands[place] for place in moving]
        jax.jvp(run, (values,), (values,))

    jax.eval_shape(push, *operands)
    return all(count + number in loop.sums for number in np.flatnonzero(moved))


def _loop_jvp(primals: Arrays, tangents: Any, *, call: _Loop) -> tuple[list[Array], list[Any]]:
    results = _loop_p.bind(*primals, call=call)
    given = [place for place, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)]
    only_adds = _moves_only_sums(call, primals, given)
    carried = call.sums if only_adds else range(call.constants, len(primals))
    moving = tuple(
        place
        for place in sorted({*given, *carried})
        if jnp.issubdtype(jax.typeof(primals[place]).dtype, jnp.inexact)
    )
    vector = [ad.instantiate_zeros(tangents[place]) for place in moving]
    # Sums need no count of the rounds, and so no pass of their own to find it.
    rounds = jnp.zeros_like(results[0]) if only_adds else results[0]
    pushed = _derivative_p.bind(
        rounds, *primals, *vector, call=_Derivative(call, moving, only_adds)
    )
    dots = dict(zip(moving, pushed, strict=True))
    places = [None, *range(call.constants, len(primals))]
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [dots.get(place, zero) for place, zero in zip(places, zeros, strict=True)]  # pyright: ignore


def _batch_derivative(operands: Arrays, axes: Any, *, call: _Derivative) -> Any:
    operands, axes = _on_first_axis(operands, axes, len(operands) - len(call.moving))
    batched = dataclasses.replace(call, batches=(*call.batches, axes))
    return _derivative_p.bind(*operands, call=batched), [0] * len(call.moving)


def _derivative_jvp(primals: Arrays, tangents: Any, *, call: _Derivative) -> Any:
    first = len(primals) - len(call.moving)
    if not all(isinstance(dot, ad.Zero) for dot in tangents[:first]):
        raise NotImplementedError(call.loop.second_order)
    vector = map(ad.instantiate_zeros, tangents[first:])
    return [_derivative_p.bind(*primals[:first], *v, call=call) for v in (primals[first:], vector)]


def _transpose(cotangents: Any, *operands: Any, call: _Derivative) -> list[Any]:
    first = len(operands) - len(call.moving)
    vector = map(ad.instantiate_zeros, cotangents)
    other_way = dataclasses.replace(call, transposed=not call.transposed)
    pulled = _derivative_p.bind(*operands[:first], *vector, call=other_way)
    linear = map(ad.is_undefined_primal, operands[first:])
    return [None] * first + [
        v if wanted else None for v, wanted in zip(pulled, linear, strict=True)
    ]


def _value(*operands: Array, call: _Loop | _Derivative) -> list[Array]:
    return call.value(*operands)


_loop_p, _derivative_p = Primitive("repeat"), Primitive("repeat_derivative")
for _primitive in (_loop_p, _derivative_p):
    _primitive.multiple_results = True
    _primitive.def_impl(_value)
    mlir.register_lowering(_primitive, mlir.lower_fun(_value))
_loop_p.def_effectful_abstract_eval(_loop_types)
_derivative_p.def_abstract_eval(lambda *operands, call: list(operands[-len(call.moving) :]))
batching.primitive_batchers[_loop_p] = _batch_loop
batching.primitive_batchers[_derivative_p] = _batch_derivative
ad.primitive_jvps[_loop_p], ad.primitive_jvps[_derivative_p] = _loop_jvp, _derivative_jvp
ad.primitive_transposes[_derivative_p] = _transpose
