"""The likelihood of an observed path, and standard errors from its curvature."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core.arrays import Real, as_count, as_float, cast, common_dtype, is_traced
from .._core.faults import Fault, enforce, raise_known, report, reporting
from .._core.raising import throwing
from .._core.sharding import noting_mesh
from .._core.special import safe_sqrt
from .._core.staging import Staged, stage
from ..engine.checks import check_start, constant_if_bad
from ..fourier.density import log_step_density
from ..measures.base import model_faults
from ..process import AbstractDriver, LevyProcess
from ..solver.equation import AbstractEquation, as_equation
from ..solver.state import State, as_state, state_size
from .selection import select


class _Transitions(eqx.Module):
    t: Float[Array, " steps"]
    x: Float[Array, "steps entries"]
    dt: Float[Array, " steps"]
    dx: Float[Array, "steps entries"]


@noting_mesh
def log_likelihood(
    sde: AbstractEquation, ts: Real, xs: State, *, nodes: int | None = None, throw: bool = True
) -> Float[Array, ""]:
    """The log density of the path `xs` given its first value, with one Euler step between times.

    The driver's increments have their true law, whose density comes from the exponent. The result
    has exact derivatives of every order, and works under `jit` and `vmap`.

    Args:
        sde: The equation. A state of several entries needs as many independent drivers. One of a
            single entry may have several, of which one has jumps.
        ts: Increasing times, which may be uneven.
        xs: The state at each time, on the leading axis of an array or of each leaf of a pytree.
        nodes: The number of terms in each inversion integral. The default suits the family.
        throw: Whether bad parameters, or a step whose density cannot be found, raise. If not, the
            result is `-inf`, and compiled code never calls Python.
    """
    sde, dtype = as_equation(sde), common_dtype(sde)
    if not sde.is_linear_in_noise:
        raise TypeError(
            "log_likelihood needs steps that are linear in their noise, and those of Jumps, CIR "
            "and Heston are not. Write the model with SDE, or fit it to simulated paths with "
            "calibrate."
        )
    sde = sde if throw else constant_if_bad(sde)
    nodes = None if nodes is None else as_count(nodes, "nodes", minimum=16)
    xs = as_state(xs, "xs", _observed)
    with throwing(throw):
        path = _transitions(ts, xs, dtype)
    x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], dtype), xs)
    processes, entries = _processes(sde.drivers), state_size(x)
    with_jumps = sum(process.measure is not None for process in processes)
    if not (entries == len(processes) or (entries == 1 and processes and with_jumps <= 1)):
        raise ValueError(
            "log_likelihood needs one independent driver for each entry of the state, or for one "
            f"entry, at most one driver with jumps. Got {len(processes)} for xs of shape "
            f"{jax.tree.map(np.shape, xs)}. For several paths, use jax.vmap."
        )
    t, flat = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((entries,), dtype)
    start_check = check_start(sde, ())
    with throwing(throw):
        coefficients = stage(functools.partial(_coefficients, x), sde, t, flat)
        checks = raise_known(start_check)
    value, found = _log_likelihood(coefficients, sde.drivers, path, nodes)
    with throwing(throw):
        value = enforce(value, *checks, found)
    return value if throw else jnp.where(jnp.isnan(value), -jnp.inf, value)


def _processes(drivers: Sequence[AbstractDriver]) -> list[LevyProcess]:
    return [process for driver in drivers for process in driver.components()]


def _coefficients(
    like: Any, sde: AbstractEquation, t: Float[Array, ""], flat: Float[Array, " entries"]
) -> tuple[Float[Array, "entries processes"], Float[Array, " entries"]]:
    """How a step moves the state with each process, and with time. It is linear in both."""
    sde, zero = cast(sde, t.dtype), jnp.zeros_like(t)
    x = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, t.dtype), like))[1](flat)
    counts = [len(driver.components()) for driver in sde.drivers]

    def change(dt: Array, moves: Float[Array, " processes"]) -> Array:
        parts = zip(sde.drivers, jnp.split(moves, np.cumsum(counts)[:-1]), strict=True)
        return ravel_pytree(sde.change(t, x, dt, [driver.mix(part) for driver, part in parts]))[0]

    loadings = jax.vmap(change, (None, 0), 1)(zero, jnp.eye(sum(counts), dtype=t.dtype))
    return loadings, change(zero + 1, jnp.zeros(sum(counts), t.dtype))


def _observed(values: Any, name: str) -> Any:
    """Concrete data stay in float64, so that their differences keep their digits."""
    if is_traced(values):
        return as_float(values, name)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        return np.where(np.ma.getmask(values), np.nan, array.astype(np.float64))
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be an array of real numbers, got {values!r:.200}. Give dates as numbers, "
            "such as (dates - dates[0]).days."
        ) from None


def _transitions(ts: Any, xs: Any, dtype: Any) -> _Transitions:
    ts, leaves = _observed(ts, "ts"), jax.tree.leaves(xs)
    if ts.ndim != 1 or any(leaf.shape[:1] != ts.shape for leaf in leaves) or len(ts) < 2:
        raise ValueError(
            "ts and xs must have the same length, at least 2, and ts must be one-dimensional. Got "
            f"shapes {ts.shape} and {jax.tree.map(np.shape, xs)}."
        )
    xp: Any = jnp if is_traced(leaves) else np
    row, xs = np.arange(len(ts)), xp.hstack([leaf.reshape(len(ts), -1) for leaf in leaves])
    missing = "[{:.0f}] is {:.7g}, and must be finite. Drop that row from both ts and xs."
    unsorted = (
        "ts must increase, but ts[{:.0f}] = {:.10g} follows {:.10g}. Sort the rows, and drop "
        "repeated times."
    )
    faults = [
        Fault(~(abs(ts) < np.inf), "ts" + missing, (row, ts)),
        Fault(~(abs(xs) < np.inf), "xs" + missing, (row[:, None], xs)),
        Fault(ts[1:] <= ts[:-1], unsorted, (row[1:], ts[1:], ts[:-1])),
    ]
    # Checked apart, a concrete array is not rounded because the other is traced.
    xs, ts = enforce(xs, faults[1:2]), enforce(ts, faults[::2])
    parts = (ts[:-1], xs[:-1], ts[1:] - ts[:-1], xs[1:] - xs[:-1])
    return _Transitions(*(part.astype(dtype) for part in parts))


def _merge_brownian(
    processes: list[LevyProcess], loadings: Float[Array, "steps processes"]
) -> tuple[LevyProcess, Array, Array]:
    """Several processes that move one entry, of which at most one has jumps, as one.

    Returns that one's jumps with a volatility for each step, its loading, and the others' drift.
    """
    main = max(range(len(processes)), key=lambda index: processes[index].measure is not None)
    drifts, volatilities = (
        jnp.stack([getattr(process, name) for process in processes])[None]
        for name in ("drift", "volatility")
    )
    measure = processes[main].measure
    loading = jnp.ones_like(loadings[:, 0]) if measure is None else loadings[:, main]
    volatility = safe_sqrt(jnp.sum((loadings * volatilities) ** 2, axis=1)) / jnp.abs(loading)
    zero = jnp.zeros((), loading.dtype)
    return LevyProcess(measure, zero, volatility), loading, jnp.sum(loadings * drifts, axis=1)


def _log_density_by_step(
    process: LevyProcess, dt: Array, dz: Array, row: Any, nodes: int | None
) -> tuple[Float[Array, " steps"], list[Fault]]:
    """`log_step_density` for a process that has a volatility for each step."""

    def one(step: Any) -> Any:
        own = eqx.tree_at(lambda process: process.volatility, process, step[0])
        dt, dz, row = (value[None] for value in step[1:])
        logs, faults = log_step_density(own, dt, dz, row, nodes)
        return logs[0], report(faults)

    logs, reports = jax.lax.map(jax.checkpoint(one), (process.volatility, dt, dz, jnp.asarray(row)))
    return logs, reports.faults()


@reporting
def _log_likelihood(
    coefficients: Staged, drivers: Sequence[AbstractDriver], path: _Transitions, nodes: int | None
) -> tuple[Array, list[Fault]]:
    faults, count = model_faults(drivers), len(path.t)
    processes, density = _processes(cast(drivers, path.t.dtype)), log_step_density
    loadings, drift = jax.vmap(coefficients.__call__)(path.t, path.x)
    if len(processes) > path.x.shape[1]:
        merged, loading, more_drift = _merge_brownian(processes, loadings[:, 0])
        processes, density = [merged], _log_density_by_step
        loadings, drift = loading[:, None, None], drift + more_drift[:, None]
    surprise = path.dx - drift * path.dt[:, None]
    if len(processes) == 1:
        dz, log_scale = surprise / loadings[:, 0], jnp.log(jnp.abs(loadings[:, 0, 0]))
    else:
        dz = jnp.linalg.solve(loadings, surprise[..., None])[..., 0]
        log_scale = jnp.linalg.slogdet(loadings)[1]
    finite = jnp.isfinite(loadings).all(axis=(1, 2)) & jnp.isfinite(surprise).all(axis=1)
    where = (np.arange(count), path.t, path.x[:, 0])
    place = "at xs[{:.0f}] (t={:.7g}, x={:.7g})"
    faults.append(Fault(~finite, f"sigma or the drift is not finite {place}.", where))
    zero = "0" if len(processes) == 1 else "singular"
    problem = f"sigma is {zero} {place}, so the next step has no density"
    if density is _log_density_by_step:
        problem = f"sigma is 0 {place} in the term with jumps, which sets the scale of the density"
    message = f"{problem}. Drop that observation, or use a sigma that stays away from 0."
    faults.append(Fault(~jnp.isfinite(dz).all(axis=1) | jnp.isinf(log_scale), message, where))
    logs = -log_scale
    for process, moves in zip(processes, dz.T, strict=True):
        log_density, found = density(process, path.dt, moves, np.arange(1, count + 1), nodes)
        logs, faults = logs + log_density, faults + found
    return logs.sum(), faults


def standard_errors(
    sde: AbstractEquation,
    ts: Real,
    xs: State,
    trainable: Callable[[Any], Any] | None = None,
    *,
    nodes: int | None = None,
) -> AbstractEquation:
    """Standard errors of a maximum-likelihood fit, from the Hessian of `log_likelihood`.

    The result has the shape of `sde`, in natural units, with `None` for each leaf that was not
    fitted: `errors.sigma.exponent` belongs to `sde.sigma.exponent`. It is an error if `sde` is not
    near a strict maximum, as when two parameters do the same job.

    Args:
        sde: The fitted equation.
        ts: The times.
        xs: The state at each time.
        trainable: The leaves that were fitted, as for `calibrate`.
        nodes: As for `log_likelihood`.
    """
    if is_traced((sde, ts, xs)):
        raise TypeError(
            "standard_errors needs concrete values. Call it outside jit, vmap and grad."
        )
    leaves, structure = select(as_equation(sde), trainable), jax.tree.structure(sde)
    trained = [leaf for leaf in leaves if leaf.trained]
    fitted, unflatten = ravel_pytree([leaf.value for leaf in trained])

    def rebuild(vector: Array, other: Callable[[Any], Any]) -> Any:
        found = dict(zip(trained, unflatten(vector), strict=True))
        return jax.tree.unflatten(structure, [found.get(x, other(x)) for x in leaves])

    def objective(vector: Array) -> Array:
        return log_likelihood(rebuild(vector, lambda leaf: leaf.value), ts, xs, nodes=nodes)

    @jax.jit
    def column(vector: Array, direction: Array) -> Any:
        return jax.jvp(jax.grad(objective), (vector,), (direction,))

    columns = [column(fitted, direction) for direction in np.eye(len(fitted), dtype=fitted.dtype)]
    gradient = np.asarray(columns[0][0], float)
    information = -np.array([change for _, change in columns], float)
    names = [
        leaf.name + (str(list(index)) if index else "")
        for leaf in trained
        for index in np.ndindex(np.shape(leaf.value))
    ]
    errors = _invert_information(information, gradient, names, fitted.dtype)
    return rebuild(jnp.asarray(errors, fitted.dtype), lambda _: None)


def _invert_information(
    information: np.ndarray, gradient: np.ndarray, names: list[str], dtype: Any
) -> np.ndarray:
    if not np.isfinite(information).all():
        name = names[np.argmin(np.isfinite(information).sum(axis=0))]
        raise ValueError(f"The log likelihood has no finite second derivative in {name}.")
    # Scaled to a unit diagonal, the matrix does not depend on the parameters' units.
    diagonal = np.abs(np.diag(information))
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    curvatures, directions = np.linalg.eigh(
        (information + information.T) / 2 * np.outer(unit, unit)
    )
    slopes = directions.T @ (gradient * unit)
    if not curvatures[0] > (1e-5 if dtype == np.float32 else 1e-9):
        weakest = np.abs(directions[:, 0])
        involved = ", ".join(np.array(names)[weakest > weakest.max() / 4])
        raise ValueError(
            f"The Hessian of the log likelihood is not negative definite, along {involved}. Either "
            "the fit has not converged, or the data cannot tell these parameters apart: hold one "
            "fixed with trainable."
        )
    distance = math.sqrt(np.sum(slopes**2 / curvatures))
    if distance > 1:
        raise ValueError(
            f"The model is about {distance:.3g} standard errors from the maximum of the "
            "likelihood, where its curvature says nothing. Fit it further, and pass the trainable "
            "that the fit had."
        )
    return unit * np.sqrt(directions**2 @ (1 / curvatures))
