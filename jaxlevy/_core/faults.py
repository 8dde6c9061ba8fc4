"""Errors that name their values, whether those are concrete or traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .arrays import is_traced, numpy_for
from .compiling import quick_to_compile, runs_now
from .paths import any_path
from .raising import GIVE_NAN, first_message, sound_alarm, treatment
from .record import Record
from .sharding import on_plain_arrays, plain_jit
from .staging import fingerprint, tracers_in

T = TypeVar("T")


class Fault(NamedTuple):
    """A condition to refuse. `message` takes `values` at the first entry where `bad` is true."""

    bad: Any
    message: str
    values: tuple[Any, ...] = ()


class Report(Record):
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
    xp = numpy_for([(fault.bad, fault.values) for fault in faults])
    width = 1 + max((len(fault.values) for fault in faults), default=0)
    flags, values = [], []
    for fault in faults:
        row = [lax.stop_gradient(v) if is_traced(v) else v for v in (fault.bad, *fault.values)]
        row = [v.ravel() for v in xp.broadcast_arrays(*map(xp.asarray, row))]
        if row[0].size == 0:
            row = [xp.zeros(1, bool)]
        elif row[0].size > 1:
            # Indexing would need to know how a batch of reports is sharded.
            first = xp.arange(row[0].size, dtype=np.int32) == xp.argmax(row[0]).astype(np.int32)
            row = [row[0].any()[None], *(xp.where(first, v, 0).sum()[None] for v in row[1:])]
        flags.append(row[0])
        values += [v.astype(float) for v in row[1:]] + [xp.zeros(1)] * (width - len(row))
    flags = xp.concatenate([xp.zeros(0, bool), *flags]).astype(float)
    values = xp.concatenate([xp.zeros(0), *values]).reshape(len(faults), width - 1)
    return Report(xp.column_stack([flags, values]), tuple(fault.message for fault in faults))


_compiled_report = plain_jit(report)


def _report_anywhere(faults: Sequence[Fault]) -> Report:
    return _compiled_report(faults) if is_traced(faults) else report(faults)


def any_bad(faults: Sequence[Fault]) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_or, [jnp.any(f.bad) for f in faults], jnp.array(False))


def may_fail(faults: Sequence[Fault]) -> bool:
    """Whether any of `faults` is traced, or known to hold."""
    return any(isinstance(fault.bad, jax.core.Tracer) or np.any(fault.bad) for fault in faults)


def raise_known(*checks: Check) -> list[Report]:
    """Raise the first fault that is concrete. Returns what is left for `enforce`.

    Under `throwing(False)`, only a list of faults in which nothing is traced raises. Entry points
    check times and data with those, and a model with reports.
    """
    pending = []
    for check in checks:
        if not isinstance(check, Report) and not may_fail(check):
            continue
        found = check if isinstance(check, Report) else _report_anywhere(check)
        if is_traced(found.table):
            pending += [found] if found.messages else []
        elif (message := first_message(found.messages, found.table)) is not None:
            if treatment.value != GIVE_NAN or not (found is check or is_traced(check)):
                raise ValueError(message)
            pending.append(found)
    return pending


def _merge(reports: Sequence[Report]) -> Report:
    width = max(found.table.shape[1] for found in reports)
    tables = [jnp.pad(r.table, ((0, 0), (0, width - r.table.shape[1]))) for r in reports]
    return Report(jnp.concatenate(tables), sum((found.messages for found in reports), ()))


def enforce(result: T, *checks: Check) -> T:
    """Return `result`, or raise the first fault: now if it is concrete, else when the code runs.

    Under `throwing(False)`, and in code that is exported for another platform, a fault turns the
    result's floats into NaN and its flags into False.
    """
    pending = raise_known(*checks)
    if not pending:
        return result
    arrays, rest = eqx.partition(result, eqx.is_array)
    return eqx.combine(_checked(arrays, pending), rest)


@jax.jit
def _checked(arrays: PyTree[Array], reports: list[Report]) -> PyTree[Array]:
    specs = jax.tree.map(lambda array: jax.typeof(array).sharding.spec, arrays)
    return on_plain_arrays(_spoil_if_bad, arrays, reports, specs=specs)


def _spoil_if_bad(arrays: PyTree[Array], reports: list[Report]) -> PyTree[Array]:
    found, may_be_masked = _merge(reports), treatment.value == GIVE_NAN
    flags = sound_alarm(found.table, found.messages)[:, 0] > 0
    # An error ends a whole `vmap`, so it need not batch the results that were not batched.
    failed = jnp.any(flags) if may_be_masked else any_path(flags)

    def spoil(leaf: Array) -> Array:
        # Every output depends on the check, so the compiler cannot drop it.
        if not eqx.is_inexact_array(leaf):
            return leaf & ~failed if leaf.dtype == bool else leaf
        if may_be_masked:  # Then it must stay out of a gradient.
            return jnp.where(failed, jnp.nan, leaf)
        return leaf * jnp.where(failed, jnp.nan, 1).astype(leaf.dtype)

    return jax.tree.map(spoil, arrays)


def reporting(
    function: Callable[..., tuple[T, Sequence[Fault]]], brief: bool = False
) -> Callable[..., tuple[T, Report]]:
    """Compile a function that returns `(result, faults)`, and leave the raising to the caller.

    If it is `brief`, an eager call spends less on compiling it.
    """

    def run(_fingerprint: object, *args: Any) -> tuple[T, Report]:
        result, faults = function(*args)
        return result, report(faults)

    @functools.cache
    def jitted(quickly: bool) -> Callable[..., tuple[T, Report]]:
        return plain_jit(run, compiler_options=quick_to_compile() if quickly else None)

    @functools.wraps(function)
    def call(*args: Any) -> tuple[T, Report]:
        user_code = fingerprint(args)
        return jitted(brief and runs_now((args, tracers_in(user_code))))(user_code, *args)

    return call


def compiled(function: Callable[..., tuple[T, Sequence[Fault]]]) -> Callable[..., T]:
    """Compile a function that returns `(result, faults)` into one that returns or raises."""
    run = reporting(function)
    return functools.wraps(function)(lambda *args: enforce(*run(*args)))
