"""Running a simulation for a batch of paths, and what takes more than one pass over them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PyTree

from .._backend import over_paths
from .._core.arrays import is_traced
from .._core.derivatives import constant_where, frozen
from .._core.paths import any_path
from .._core.sharding import plain_jit
from .._core.staging import Staged
from ..terms.state import State
from .model import Tracked
from .simulation import Ends, Simulation
from .status import Cause, Status


class Batch(NamedTuple):
    """How many paths to run, and where."""

    paths: int
    mesh: Mesh | None = None
    progress: bool = False


class _Own(NamedTuple):
    """The paths' own numbers and starts, if they are not the usual ones."""

    number: Int[Array, " paths"] | None
    x0: State | None


def _one_path(number: Array, own: _Own, simulation: Simulation) -> Ends:
    if own.x0 is not None:
        simulation = dataclasses.replace(simulation, x0=own.x0)
    return simulation.path(number if own.number is None else own.number)


def _one_pass(simulation: Simulation, own: _Own, batch: Batch) -> Ends:
    paths, mesh, progress = batch
    return over_paths(_one_path, paths, own, simulation, mesh=mesh, progress=progress)


def run(
    simulation: Simulation, batch: Batch, starts: State | None = None, throw: bool = True
) -> Ends:
    """The ends of all paths, with the trackers' results. `starts` has a row for each, if any.

    Without `throw`, a path that fails is a constant in a derivative.
    """
    own, interior = _Own(None, starts), simulation.noise.interior
    traced = is_traced((simulation, own))
    ends = (_past_failures if traced and not throw else _one_pass)(simulation, own, batch)
    if interior and ends.overshot is not None and (traced or interior.always_ramped):
        ends = _failing_as(ends, _status_without_ramps(ends, simulation, own, batch))
    if trackers := simulation.model.trackers:
        tracked = ends.tracked
        if trackers.result:
            tracked = _results(trackers.result, tracked, ends.ok if traced and not throw else None)
        if interior and interior.streams:
            tracked = _nan_if_stopped(ends.status, tracked)
        ends = ends._replace(tracked=tracked)
    return ends


def _by_path(condition: Bool[Array, " paths"], chosen: PyTree, others: PyTree) -> PyTree:
    def choose(first: Array, second: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (first.ndim - 1)), first, second)

    return jax.tree.map(choose, chosen, others)


def _nan_where(failed: Bool[Array, " paths"], results: PyTree) -> PyTree:
    floats, rest = eqx.partition(results, eqx.is_inexact_array)
    nans = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), floats)
    return eqx.combine(_by_path(failed, nans, floats), rest)


def _with_stand_in(ok: Bool[Array, " paths"], rows: PyTree) -> PyTree:
    """The rows, with those of a path that is ok in place of the others."""
    return _by_path(ok, rows, jax.tree.map(lambda leaf: leaf[jnp.argmax(ok)][None], rows))


@plain_jit
def _results(result: Staged, tracked: Tracked, ok: Bool[Array, " paths"] | None) -> Tracked:
    """They come after the paths' program, so that they can raise. Those not `ok` are constants."""

    def of_each(result: Staged, tracked: Tracked) -> Tracked:
        return jax.vmap(lambda one: result(one))(tracked)

    if ok is None:
        return of_each(result, tracked)
    differentiable = constant_where(~ok.any(), (result, _with_stand_in(ok, tracked)))
    return _by_path(ok, of_each(*differentiable), of_each(*frozen((result, tracked))))


@plain_jit
def _nan_if_stopped(status: Status, tracked: Tracked) -> Tracked:
    return _nan_where(status.cause > Cause.NOT_FINITE, tracked)


def _if_differentiated(plain: Callable[..., Any], other: Callable[..., Any]) -> Callable[..., Any]:
    """`plain`, whose derivative is that of `other`. Only that pass pays for compiling it."""
    function = eqx.filter_custom_jvp(lambda arguments: plain(*arguments))
    function.def_jvp(lambda *both: eqx.filter_jvp(lambda arguments: other(*arguments), *both))
    return lambda *arguments: function(arguments)


def _second_pass(simulation: Simulation, own: _Own, batch: Batch) -> Ends:
    """A first pass finds the paths that fail, and in a second, another path stands in for them.

    Masking them afterwards is not enough: in reverse mode, a weight of 0 meets a NaN, and the
    product reaches every parameter that the paths share.
    """
    first = _one_pass(*frozen((simulation, own)), batch._replace(progress=False))
    # If every path failed, none can stand in.
    simulation, own = constant_where(~first.ok.any(), (simulation, own))
    own = _with_stand_in(first.ok, own._replace(number=jnp.arange(batch.paths, dtype=jnp.int32)))
    return _by_path(first.ok, _one_pass(simulation, own, batch), first)


_past_failures = plain_jit(_if_differentiated(_one_pass, _second_pass))


def _run_without_ramps(ends: Ends, simulation: Simulation, own: _Own, batch: Batch) -> Status:
    ends, simulation, own = frozen((ends, simulation, own))
    assert simulation.noise.interior is not None and ends.overshot is not None
    plain = eqx.tree_at(
        lambda s: s.noise.interior, simulation, simulation.noise.interior.without_ramps()
    )
    again = lambda: _one_pass(plain, own, batch._replace(progress=False)).status  # noqa: E731
    return lax.cond(any_path(ends.overshot), again, lambda: ends.status)


@plain_jit
def _status_without_ramps(ends: Ends, simulation: Simulation, own: _Own, batch: Batch) -> Status:
    """A ramped pass goes on at a negative rate. A plain one shows whether the model has it too."""
    arguments, interior = (ends, simulation, own, batch), simulation.noise.interior
    if interior and interior.always_ramped:
        return _run_without_ramps(*arguments)
    return _if_differentiated(lambda ends, *_: ends.status, _run_without_ramps)(*arguments)


@plain_jit
def _failing_as(ends: Ends, plain: Status) -> Ends:
    bad = plain.cause == Cause.BAD_RATE
    status, (final, xs) = (
        ends.status.failing(bad, Cause.BAD_RATE, plain.value),
        _nan_where(bad, ends[:2]),
    )
    return ends._replace(final=final, xs=xs, status=status, ok=status.ok)
