"""One path's program, and what JAX's transformations make of it.

A program runs at every point of a grid, whose axes are those of the user's `vmap`s and then the
paths. An input that lacks an axis is shared along it, and an output that lacks one is summed over
it. Each is the transpose of the other, so derivatives of any order are programs too.

A derived program remembers how it was made. The kernel runs the transformed path. XLA instead
transforms a whole chunk of paths, so that the gradient in a shared matrix is one matrix product.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval
from jaxtyping import Array

from .._core.derivatives import noting_tangents
from .._core.staging import type_of

T = TypeVar("T")
Mask = tuple[bool, ...]
Function = Callable[..., Sequence[Array]]
# It takes a function of a program's inputs, their types, and the derived program's inputs.
Transformation = Callable[[Function, list[Any], Sequence[Array]], Sequence[Array]]
NUMBER = jax.ShapeDtypeStruct((), jnp.uint32)


def trace(function: Function, *types: Any, used: Mask | bool = True) -> ClosedJaxpr:
    """The jaxpr of the `used` outputs, without dead code."""
    with jax.disable_jit(False):
        closed = jax.make_jaxpr(lambda *args: function(*args))(*types)
    return ClosedJaxpr(partial_eval.dce_jaxpr(closed.jaxpr, used, True)[0], closed.consts)


def merge(mask: Iterable[bool], chosen: Iterable[T], others: Iterable[T]) -> list[T]:
    """The next of `chosen` where `mask` holds, and else the next of `others`."""
    chosen, others = iter(chosen), iter(others)
    return [next(chosen if flag else others) for flag in mask]


def negated(mask: Iterable[bool]) -> Mask:
    return tuple(not flag for flag in mask)


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Cache what is made from a program, such as machine code, for as long as the program lives."""

    @functools.wraps(function)
    def cached(program: "Program", *args: Hashable) -> T:
        key, cache = (function, args), program.cache
        return cache[key] if key in cache else cache.setdefault(key, function(program, *args))

    return cached


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """`jaxpr` takes the path's number and then the inputs, all without the grid's axes."""

    jaxpr: ClosedJaxpr
    # For each input and output, which of the grid's axes it has. They come first in its shape.
    inputs: tuple[Mask, ...]
    outputs: tuple[Mask, ...]
    groups: tuple[int, ...] = ()
    origin: "tuple[Program, Transformation] | None" = None
    cache: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return str(self.jaxpr)

    def input_types(self, paths: int) -> list[jax.ShapeDtypeStruct]:
        return self._types(self.jaxpr.in_avals[1:], self.inputs, paths)

    def output_types(self, paths: int) -> list[jax.ShapeDtypeStruct]:
        return self._types(self.jaxpr.out_avals, self.outputs, paths)

    def _types(self, avals: Any, masks: Any, paths: int) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct((*compress((*self.groups, paths), axes), *aval.shape), aval.dtype)
            for aval, axes in zip(avals, masks, strict=True)
        ]

    def on_chunk(self, numbers: Array, counted: Array, *args: Array) -> Sequence[Array]:
        """The outputs for the paths of `numbers`. Sums leave out those that are not `counted`."""
        if self.origin is not None:
            parent, transformation = self.origin
            function = functools.partial(parent.on_chunk, numbers, counted)
            return transformation(function, parent.input_types(len(numbers)), args)

        def path(number: Array, counted: Array, *args: Array) -> list[Array]:
            results = jaxpr_as_fun(self.jaxpr)(number, *args)
            return [jnp.where(counted, result, jnp.zeros_like(result)) for result in results]

        in_axes = [0 if by_path else None for (by_path,) in self.inputs]
        if not any("IOEffect" in type(effect).__name__ for effect in self.jaxpr.effects):
            return jax.vmap(path, (0, 0, *in_axes))(numbers, counted, *args)

        # `vmap` cannot pass a `cond` that holds such a callback, and would call it path by path.
        def row(index: Array) -> list[Array]:
            own = (a if axis is None else a[index] for a, axis in zip(args, in_axes, strict=True))
            return path(numbers[index], counted[index], *own)

        return jax.lax.map(row, jnp.arange(len(numbers)))

    def _trace(self, transformation: Transformation, types: Iterable[Any]) -> ClosedJaxpr:
        def path(number: Array, *args: Array) -> Sequence[Array]:
            function = functools.partial(jaxpr_as_fun(self.jaxpr), number)
            return transformation(function, self._path_types()[0], args)

        return trace(path, NUMBER, *types)

    def _path_types(self) -> list[list[jax.ShapeDtypeStruct]]:
        return [[*map(type_of, side)] for side in (self.jaxpr.in_avals[1:], self.jaxpr.out_avals)]

    @remembered
    def pruned(self, used: Mask) -> "Program":
        """The program of the `used` outputs alone."""
        if all(used):
            return self

        def prune(function: Function, _: Any, args: Sequence[Array]) -> Sequence[Array]:
            return jaxpr_as_fun(trace(function, *args, used=used))(*args)

        jaxpr = partial_eval.dce_jaxpr(self.jaxpr.jaxpr, used, True)[0]
        closed, outputs = ClosedJaxpr(jaxpr, self.jaxpr.consts), (*compress(self.outputs, used),)
        origin = None if self.origin is None else (self, prune)
        return Program(closed, self.inputs, outputs, self.groups, origin)

    @remembered
    def jvp(self, moving: Mask) -> tuple["Program", "Program", Mask]:
        """The programs of the values and of the tangents, and which outputs have a tangent.

        The second also takes the tangents of the `moving` inputs. The first differs from this
        program where a derivative rule changes a value, as it does to bring in a ramp.
        """
        count, moved = len(moving), [False] * len(self.outputs)

        def push(function: Function, primals: Sequence[Array], tangents: Iterable[Array]) -> Any:
            def of_moving(*values: Array) -> Sequence[Array]:
                return function(*merge(moving, values, compress(primals, negated(moving))))

            return jax.jvp(of_moving, (*compress(primals, moving),), (*tangents,))

        def both(function: Function, _: Any, args: Sequence[Array]) -> Sequence[Array]:
            def noted(*args: Array) -> Sequence[Array]:
                return noting_tangents(function(*args), moved)

            values, tangents = push(noted, args[:count], args[count:])
            return [*values, *compress(tangents, moved)]

        def values(function: Function, _: Any, args: Sequence[Array]) -> Sequence[Array]:
            def with_no_tangent(*args: Array) -> Sequence[Array]:
                return push(function, args, map(jnp.zeros_like, compress(args, moving)))[0]

            # The tangents are dead code, which under a `custom_vjp` could not even run.
            return jaxpr_as_fun(trace(with_no_tangent, *args))(*args)

        def tangents(function: Function, _: Any, args: Sequence[Array]) -> Sequence[Array]:
            return [*compress(push(function, args[:count], args[count:])[1], moved)]

        types = self._path_types()[0]
        whole = self._trace(both, [*types, *compress(types, moving)])
        is_value = (True,) * len(moved) + (False,) * sum(moved)
        is_primal = (True,) * (1 + count) + (False,) * sum(moving)
        first, second = (
            ClosedJaxpr(partial_eval.dce_jaxpr(whole.jaxpr, used, kept)[0], whole.consts)
            for used, kept in ((is_value, is_primal), (negated(is_value), True))
        )
        if len(first.in_avals) > 1 + count:  # One loop or call gives both.
            first = self._trace(values, types)
        inputs = (*self.inputs, *compress(self.inputs, moving))
        outputs = (*compress(self.outputs, moved),)
        return (
            Program(first, self.inputs, self.outputs, self.groups, (self, values)),
            Program(second, inputs, outputs, self.groups, (self, tangents)),
            tuple(moved),
        )

    @remembered
    def transposed(self, linear: Mask) -> "Program":
        """From the other inputs and the outputs' cotangents to those of the `linear` inputs."""
        known = negated(linear)

        def pull(function: Function, types: list[Any], args: Sequence[Array]) -> Sequence[Array]:
            given, cotangents = args[: sum(known)], args[sum(known) :]
            transpose = jax.linear_transpose(
                lambda *values: [*function(*merge(linear, values, given))], *compress(types, linear)
            )
            return transpose([*cotangents])

        input_types, output_types = self._path_types()
        jaxpr = self._trace(pull, [*compress(input_types, known), *output_types])
        inputs = (*compress(self.inputs, known), *self.outputs)
        return Program(jaxpr, inputs, (*compress(self.inputs, linear),), self.groups, (self, pull))

    @remembered
    def batched(self, mapped: Mask, size: int) -> "Program":
        """The program on a grid with a new first axis, which the `mapped` inputs have."""

        def batch(function: Function, _: Any, args: Sequence[Array]) -> Sequence[Array]:
            return jax.vmap(function, tuple(0 if flag else None for flag in mapped))(*args)

        inputs = tuple((flag, *axes) for flag, axes in zip(mapped, self.inputs, strict=True))
        outputs = tuple((True, *axes) for axes in self.outputs)
        return Program(self.jaxpr, inputs, outputs, (size, *self.groups), (self, batch))
