"""Computing once what depends only on concrete values, such as a measure's tables."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

from .arrays import is_key
from .staging import fingerprint, trace_context, tracers_in

T = TypeVar("T")

_MOST_RESULTS, _MOST_NUMBERS = 64, 2**14


@dataclasses.dataclass(frozen=True)
class _Call:
    identity: Hashable
    arguments: tuple[Any, ...] = dataclasses.field(compare=False)


def is_small_and_known(array: Any) -> bool:
    """Whether its value can be part of a cache's key."""
    if isinstance(array, jax.core.Tracer | jax.Ref) or is_key(array) or array.size > _MOST_NUMBERS:
        return False
    return not isinstance(array, jax.Array) or jax.typeof(array).sharding.mesh.empty


def _by_value(leaf: Any) -> Hashable:
    if not eqx.is_array(leaf):
        return type(leaf), leaf
    return leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which for concrete arguments runs now, even under `jit`, and only once.

    Its results are then NumPy's arrays.
    """

    @functools.lru_cache(_MOST_RESULTS)
    def run(call: _Call) -> T:
        return jax.device_get(function(*call.arguments))

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        concrete = all(map(is_small_and_known, filter(eqx.is_array, leaves)))
        if not concrete or not jax.sharding.get_abstract_mesh().empty:
            return function(*arguments)
        if tracers_in(user_code := fingerprint(arguments)):
            return function(*arguments)
        with jax.core.eval_context():
            identity = structure, tuple(map(_by_value, leaves)), user_code, trace_context()
            return run(_Call(identity, arguments))

    return call
