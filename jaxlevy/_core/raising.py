"""Raising an error from compiled code, or doing without."""

import contextlib
import dataclasses
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from .arrays import default_device
from .sharding import WHOLE

# How the code that is being traced treats a fault: it raises, it gives NaN, or it gives NaN and
# tells the thread of that number. JAX keeps what was traced under each apart.
RAISE, GIVE_NAN = "raise", "give NaN"
treatment = jax.make_user_context(RAISE)
_notes: dict[Hashable, list[str]] = {}


def throwing(throw: bool) -> contextlib.AbstractContextManager[Any]:
    """The context for an entry point's `throw`. Without it, traced code has no callback."""
    return contextlib.nullcontext() if throw else treatment(GIVE_NAN)


@contextlib.contextmanager
def noting() -> Iterator[list[str]]:
    """Code that is traced and run in this context adds its faults' messages to a list.

    It is for a caller that carries on, since JAX logs a traceback whenever a callback raises.
    """
    thread = threading.get_ident()
    _notes[thread] = []
    with treatment(thread):
        yield _notes[thread]


def first_message(messages: tuple[str, ...], table: Any) -> str | None:
    """That of the first fault in a report's table, or in a batch of tables."""
    table = np.asarray(table)
    for *batch, row in np.argwhere(table[..., 0] > 0)[:1]:
        return messages[row].format(*table[(*batch, row)][1:].tolist())
    return None


@dataclasses.dataclass(frozen=True)
class _Alarm:
    """Compared by value, so that two traces of a check are the same program."""

    messages: tuple[str, ...]
    treatment: Hashable
    # Code that is exported for another platform cannot call Python.
    platforms: frozenset[str]

    def __call__(self, table: Any) -> np.bool_:
        message = str(first_message(self.messages, table))
        if self.treatment == RAISE:
            raise ValueError(message)
        _notes[self.treatment].append(message)
        return np.True_


def _call_if_bad(table: Array, *, alarm: _Alarm) -> Array:
    def on_host(table: Array) -> Array:
        called = lax.cond(
            jnp.any(table[..., 0] > 0),
            lambda: jax.pure_callback(alarm, jax.ShapeDtypeStruct((), bool), table),
            lambda: jnp.array(False),
        )
        return jnp.where(called, table, 0)

    mesh = jax.typeof(table).sharding.mesh
    if mesh.size > 1 and not mesh.manual_axes:
        # Every device must raise. If one did, the others would wait for it until they abort.
        on_host = jax.shard_map(
            on_host, mesh=mesh, in_specs=WHOLE, out_specs=WHOLE, check_vma=False
        )
    local = dict.fromkeys(sorted(alarm.platforms), on_host)
    return lax.platform_dependent(table, default=lambda table: table, **local)


def _batch(tables: Any, axes: Any, *, alarm: _Alarm) -> tuple[Array, int]:
    # One flag for the batch keeps the `cond` from turning into a `select` that always calls out.
    return _alarm_p.bind(jnp.moveaxis(tables[0], axes[0], 0), alarm=alarm), 0


_alarm_p = Primitive("alarm")
_alarm_p.def_impl(_call_if_bad)
_alarm_p.def_abstract_eval(lambda table, alarm: table)
mlir.register_lowering(_alarm_p, mlir.lower_fun(_call_if_bad, multiple_results=False))
batching.primitive_batchers[_alarm_p] = _batch


def sound_alarm(
    table: Float[Array, "faults width"], messages: tuple[str, ...]
) -> Float[Array, "faults width"]:
    """A report's table again, once its faults are dealt with. Compiled code must use the result."""
    if treatment.value == GIVE_NAN:
        return table
    here = {"cpu", jax.default_backend(), default_device().platform}
    platforms = frozenset(here - {"gpu"} | {"cuda", "rocm"} if "gpu" in here else here)
    return _alarm_p.bind(
        lax.stop_gradient(table), alarm=_Alarm(messages, treatment.value, platforms)
    )
