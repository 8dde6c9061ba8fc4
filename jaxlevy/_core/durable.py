"""Derivative rules that no transformation loses.

Once JAX 0.10 has differentiated a `scan`, it forgets the `jax.custom_jvp` rules inside it. A second
derivative then goes through the function's body, and is wrong with no error. A primitive keeps its
rule.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


class durable_jvp:
    """`jax.custom_jvp`, for a function whose result has the type of its first argument.

    Positional arguments are pytrees of arrays, and keywords are static. The rule takes
    `(primals, tangents, **keywords)`, with `None` for each tangent that is known to be 0.
    """

    rule: Callable[..., tuple[Array, Array]]

    def __init__(self, function: Callable[..., Array]):
        self.function = function
        functools.update_wrapper(self, function)

    def defjvp(self, rule: Callable[..., tuple[Array, Array]]) -> None:
        self.rule = rule

    def __call__(self, first: Any, *others: PyTree, **static: Any) -> Array:
        leaves, structure = jax.tree.flatten((jnp.asarray(first), *others))
        return _call_p.bind(*leaves, call=_Call(self, structure, tuple(static.items())))


@dataclasses.dataclass(frozen=True)
class _Call:
    """One use of a function, on the leaves of its arguments."""

    target: durable_jvp
    structure: Any
    static: tuple[tuple[str, Any], ...]
    # The `in_axes` of each `vmap` around it, the innermost first.
    batches: tuple[tuple[int | None, ...], ...] = ()

    def value(self, *leaves: Array) -> Array:
        def run(*leaves: Array) -> Array:
            return self.target.function(*self.structure.unflatten(leaves), **dict(self.static))

        return functools.reduce(jax.vmap, self.batches, run)(*leaves)

    def jvp(self, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        def run(*both: Any) -> tuple[Array, Array]:
            return self.target.rule(*map(self.structure.unflatten, both), **dict(self.static))

        tangents = tuple(None if isinstance(dot, ad.Zero) else dot for dot in tangents)
        in_axes = ((axes, axes) for axes in self.batches)
        return functools.reduce(jax.vmap, in_axes, run)(tuple(primals), tangents)

    def __repr__(self) -> str:
        return self.target.function.__name__


def _value(*leaves: Array, call: _Call) -> Array:
    return call.value(*leaves)


def _batch(leaves: Any, axes: Any, *, call: _Call) -> tuple[Array, int]:
    size = next(v.shape[axis] for v, axis in zip(leaves, axes, strict=True) if axis is not None)
    # The result has the type of the first leaf, so that one is always batched.
    first = lax.broadcast(leaves[0], (size,)) if axes[0] is None else leaves[0]
    first = jnp.moveaxis(first, axes[0] or 0, 0)
    batched = dataclasses.replace(call, batches=(*call.batches, (0, *axes[1:])))
    return _call_p.bind(first, *leaves[1:], call=batched), 0


_call_p = Primitive("durable_jvp")
_call_p.def_impl(_value)
_call_p.def_abstract_eval(lambda first, *_, call: first)
mlir.register_lowering(_call_p, mlir.lower_fun(_value, multiple_results=False))
batching.primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = lambda primals, tangents, *, call: call.jvp(primals, tangents)


def or_zeros(tangents: PyTree, primals: PyTree) -> PyTree:
    """A rule's tangents, with zeros in place of `None`."""
    return jax.tree.map(lambda v, dot: jnp.zeros_like(v) if dot is None else dot, primals, tangents)
