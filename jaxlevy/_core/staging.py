"""Noticing that a user's function has changed since it was compiled."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arrays import is_key, is_traced


def traced_identity(function: Callable[..., Any], *args: Any) -> Hashable:
    """What `function` computes today: its program and the constants that it reads.

    Only the shapes of the arrays in `args` matter.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    # A new lambda, because JAX caches traces by a function's identity.
    program = jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)
    constants = tuple(
        hash(np.asarray(value).tobytes())
        for value in program.consts
        if not is_traced(value) and eqx.is_array(value) and not is_key(value)
    )
    return str(program), constants


def fingerprint(tree: Any) -> Hashable:
    """The `_fingerprint()` of every module in `tree` that holds a user's function.

    `jit` tells functions apart by identity, so one that reads a global variable would keep its
    old value after a notebook cell changes it. With this in the cache key it compiles again.
    """

    def holds_function(node: Any) -> bool:
        return isinstance(node, eqx.Module) and hasattr(node, "_fingerprint")

    nodes = jax.tree.leaves(tree, is_leaf=holds_function)
    return tuple(node._fingerprint() for node in nodes if holds_function(node))
