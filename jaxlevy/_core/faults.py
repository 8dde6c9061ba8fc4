"""Errors that name their values, whether those are concrete or traced."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import cpu
from .arrays import is_traced
from .staging import fingerprint

T = TypeVar("T")


class Fault(NamedTuple):
    """A condition to refuse. `message` takes `values` at the first entry where `bad` is true."""

    bad: Any
    message: str
    values: tuple[Any, ...] = ()


class Report(eqx.Module):
    """Faults packed into one array, so that they can leave a compiled function cheaply."""

    # One row a fault: its flag, then its values.
    table: Float[Array, "faults width"]
    messages: tuple[str, ...] = eqx.field(static=True)

    def faults(self) -> list[Fault]:
        """The faults again. If the table has gained leading axes, so have they."""
        rows = zip(jnp.moveaxis(self.table, (-2, -1), (0, 1)), self.messages, strict=True)
        return [Fault(row[0] > 0, message, tuple(row[1:])) for row, message in rows]


Check = Report | Sequence[Fault]


def report(faults: Sequence[Fault]) -> Report:
    xp: Any = jnp if is_traced([(fault.bad, fault.values) for fault in faults]) else np
    width = 1 + max((len(fault.values) for fault in faults), default=0)
    flags, values = [], []
    for fault in faults:
        row = [lax.stop_gradient(v) if is_traced(v) else v for v in (fault.bad, *fault.values)]
        row = [v.ravel() for v in xp.broadcast_arrays(*map(xp.asarray, row))]
        if row[0].size == 0:
            row = [xp.zeros(1, bool)]
        elif row[0].size > 1:
            first = xp.argmax(row[0])
            row = [v[first][None] for v in row]
        flags.append(row[0])
        values += [v.astype(float) for v in row[1:]] + [xp.zeros(1)] * (width - len(row))
    flags = xp.concatenate([xp.zeros(0, bool), *flags]).astype(float)
    values = xp.concatenate([xp.zeros(0), *values]).reshape(len(faults), width - 1)
    return Report(xp.column_stack([flags, values]), tuple(fault.message for fault in faults))


@dataclasses.dataclass(frozen=True)
class _RaiseFirst:
    """Compared by value, so that two traces of a check are the same program."""

    messages: tuple[str, ...]

    def __call__(self, table: Any) -> np.bool_:
        for message, (bad, *values) in zip(self.messages, np.asarray(table).tolist(), strict=True):
            if bad:
                raise ValueError(message.format(*values))
        return np.False_


def _may_fail(faults: Sequence[Fault]) -> bool:
    return any(isinstance(fault.bad, jax.core.Tracer) or np.any(fault.bad) for fault in faults)


def raise_known(*checks: Check) -> list[Report]:
    """Raise the first fault that is concrete. Returns the traced ones, for `enforce`."""
    needed = (check for check in checks if isinstance(check, Report) or _may_fail(check))
    reports = [check if isinstance(check, Report) else report(check) for check in needed]
    for found in reports:
        if not is_traced(found.table):
            _RaiseFirst(found.messages)(found.table)
    return [found for found in reports if is_traced(found.table) and found.messages]


def _merge(reports: Sequence[Report]) -> Report:
    width = max(found.table.shape[1] for found in reports)
    tables = [jnp.pad(r.table, ((0, 0), (0, width - r.table.shape[1]))) for r in reports]
    return Report(jnp.concatenate(tables), sum((found.messages for found in reports), ()))


@jax.custom_batching.custom_vmap
def _worst_of_batch(table: Array) -> Array:
    return table


@_worst_of_batch.def_vmap
def _(_size: int, _batched: Any, table: Array) -> tuple[Array, bool]:
    # An unbatched flag keeps the `cond` below from turning into a `select` that always calls out.
    return _worst_of_batch(table[jnp.argmax(table[:, :, 0].sum(axis=1))]), False


def enforce(result: T, *checks: Check) -> T:
    """Return `result`, or raise the first fault: now if it is concrete, else when the code runs.

    Code that is exported for another platform cannot call Python. There, a fault turns the
    result's floats into NaN and its flags into False.
    """
    pending = raise_known(*checks)
    if not pending:
        return result
    found = _merge(pending)

    def raise_on_host(table: Array) -> Array:
        throw = _RaiseFirst(found.messages)
        flag = jax.ShapeDtypeStruct((), bool)
        return lax.cond(
            jnp.any(table[:, 0] > 0),
            lambda: jax.pure_callback(throw, flag, table, vmap_method="sequential"),
            lambda: jnp.array(False),
        )

    table = _worst_of_batch(lax.stop_gradient(found.table))
    mesh = jax.typeof(found.table).sharding.mesh
    if mesh.size > 1 and not mesh.manual_axes:
        # Every device must raise. If one did, the others would wait for it until they abort.
        whole = jax.sharding.PartitionSpec()
        raise_on_host = jax.shard_map(
            raise_on_host, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    backend = jax.default_backend()
    local = dict.fromkeys(("cuda", "rocm") if backend == "gpu" else (backend,), raise_on_host)
    failed = lax.platform_dependent(
        table,
        default=lambda table: jnp.any(table[:, 0] > 0),
        **local,
    )

    def poison(leaf: Any) -> Any:
        # Every output depends on the check, so the compiler cannot drop it.
        if eqx.is_inexact_array(leaf):
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            return jnp.asarray(leaf) * jnp.where(failed, jnp.nan, 1).astype(dtype)
        return leaf & ~failed if eqx.is_array(leaf) and leaf.dtype == bool else leaf

    return jax.tree.map(poison, result)


def reporting(
    function: Callable[..., tuple[T, Sequence[Fault]]], brief: bool = False
) -> Callable[..., tuple[T, Report]]:
    """Compile a function that returns `(result, faults)`, and leave the raising to the caller.

    If it is `brief`, an eager call spends less on compiling it.
    """

    def run(_fingerprint: Any, *args: Any, **kwargs: Any) -> tuple[T, Report]:
        result, faults = function(*args, **kwargs)
        return result, report(faults)

    @functools.cache
    def jitted(quickly: bool) -> Callable[..., tuple[T, Report]]:
        options: Any = {"compiler_options": cpu.quick_to_compile()} if quickly else {}
        return eqx.filter_jit(run, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> tuple[T, Report]:
        quickly = brief and cpu.runs_now((args, kwargs))
        return jitted(quickly)(fingerprint((args, kwargs)), *args, **kwargs)

    return call


def compiled(function: Callable[..., tuple[T, Sequence[Fault]]]) -> Callable[..., T]:
    """Compile a function that returns `(result, faults)` into one that returns or raises."""
    run = reporting(function)
    return functools.wraps(function)(lambda *args, **kwargs: enforce(*run(*args, **kwargs)))
