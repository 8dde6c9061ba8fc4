"""Running several entries of a user's `vmap` in one path, so that they share work.

A `vmap` over parameters with one key, or a `jacfwd`, draws the same noise for every entry, and the
noise is most of a step. So one axis of the grid is cut into bundles, and a path runs a bundle.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from .program import NUMBER, Function, Mask, Program, remembered, trace

# A bundle has at most this many entries, and leaves this many paths for the lanes and the cores.
_MOST_ENTRIES, _FEWEST_PATHS = 32, 64
# Bundles have masks and memory to pay for, so they must at least cut the work to this share.
_WORTHWHILE = 0.6


class Bundles(NamedTuple):
    """`program` runs bundles of `size` entries along the grid's `axis`. Its outputs all have it."""

    program: Program
    axis: int
    size: int

    def run(self, function: Function, original: Program, *args: Array) -> Sequence[Array]:
        """The outputs of the `original` program, from a `function` that runs the bundled one."""
        axis, size = self.axis, self.size
        entries, count = original.groups[axis], self.program.groups[axis]

        # Spare entries repeat the last one, so that they cannot loop for ever alone.
        def packed(arg: Array, axes: Mask) -> Array:
            indices = jnp.minimum(jnp.arange(count * size), entries - 1).reshape(count, size)
            place = sum(axes[:axis])
            return jnp.moveaxis(jnp.take(arg, indices, place, mode="clip"), place + 1, sum(axes))

        def unpacked(result: Array, axes: Mask, wanted: Mask) -> Array:
            place = sum(axes[:axis])
            result = jax.lax.collapse(jnp.moveaxis(result, sum(axes), place + 1), place, place + 2)
            result = jax.lax.slice_in_dim(result, 0, entries, axis=place)
            return result if wanted[axis] else result.sum(place)

        inputs = zip(args, original.inputs, strict=True)
        results = function(*(packed(arg, axes) if axes[axis] else arg for arg, axes in inputs))
        return list(map(unpacked, results, self.program.outputs, original.outputs))


def _work(jaxpr: Jaxpr) -> int:
    """About how many numbers it computes."""
    total = 0
    for equation in jaxpr.eqns:
        outputs: Any = equation.outvars
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        total += inner * equation.params.get("length", 1) or sum(v.aval.size for v in outputs)
    return total


@remembered
def _bundled(program: Program, axis: int, size: int) -> Bundles:
    mapped = [axes[axis] for axes in program.inputs]
    avals: Any = program.jaxpr.in_avals[1:]
    types = [
        jax.ShapeDtypeStruct((size,) * has + aval.shape, aval.dtype, weak_type=aval.weak_type)
        for aval, has in zip(avals, mapped, strict=True)
    ]
    in_axes = None, *(0 if has else None for has in mapped)
    jaxpr = trace(jax.vmap(jaxpr_as_fun(program.jaxpr), in_axes, axis_size=size), NUMBER, *types)
    outputs = tuple((*axes[:axis], True, *axes[axis + 1 :]) for axes in program.outputs)
    groups = (*program.groups[:axis], -(-program.groups[axis] // size), *program.groups[axis + 1 :])
    return Bundles(Program(jaxpr, program.inputs, outputs, groups), axis, size)


def bundles_of(program: Program, paths: int) -> Bundles | None:
    """The bundles that save the most work, if any save enough."""
    most = min(_MOST_ENTRIES, math.prod(program.groups) * paths // _FEWEST_PATHS)
    best, least = None, _WORTHWHILE
    for axis, entries in enumerate(program.groups):
        if min(most, entries) > 1 and not program.jaxpr.effects:
            size = -(-entries // -(-entries // most))
            found = _bundled(program, axis, size)
            share = _work(found.program.jaxpr.jaxpr) / (size * _work(program.jaxpr.jaxpr) or 1)
            if share < least:
                best, least = found, share
    return best
