"""The likelihood of an observed path, and its residuals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._core.arrays import as_count, cast, common_dtype
from .._core.faults import Fault, Report, enforce, raise_known, report, reporting
from .._core.raising import throwing
from .._core.sharding import noting_mesh
from .._core.special import safe_sqrt
from .._core.staging import Staged, stage
from ..fourier.density import log_step_density, normal_scores
from ..integrate.checks import check_start, constant_if_bad
from ..measures.base import model_faults
from ..process import AbstractDriver, LevyProcess, count_components, mix_each
from ..terms.equation import AbstractEquation, as_equation
from ..terms.state import State, state_size
from .series import Times, Transitions, Unit, transitions

# `log_step_density` or `normal_scores`.
OfSteps = Callable[..., tuple[Float[Array, " steps"], list[Fault]]]


@noting_mesh
def log_likelihood(
    sde: AbstractEquation,
    ts: Times,
    xs: State,
    *,
    nodes: int | None = None,
    throw: bool = True,
    unit: Unit | None = None,
    skip_missing: bool = False,
) -> Float[Array, ""]:
    """The log density of the path `xs` given its first value, with one Euler step between times.

    The driver's increments have their true law, whose density comes from the exponent. The result
    has exact derivatives of every order, and works under `jit` and `vmap`.

    Args:
        sde: The equation. A state of several entries needs as many independent drivers. One of a
            single entry may have several, of which one has jumps.
        ts: Increasing times, which may be uneven; or with `unit`, dates.
        xs: The state at each time, on the leading axis of an array or of each leaf of a pytree.
        nodes: The number of terms in each inversion integral. The default suits the family.
        throw: Whether bad parameters, or a step whose density cannot be found, raise. If not, the
            result is `-inf`, and compiled code never calls Python.
        unit: For dates: the `timedelta` that is a time of 1. The first date is the time 0.
        skip_missing: Whether to leave out rows that hold a NaN. The step then spans the gap. So
            series of several lengths can be padded with NaN, and mapped over with `vmap`.

    Returns:
        A scalar: the sum over the steps.

    Example:
        ```python
        import jaxlevy as jl

        driver = jl.LevyProcess(jl.NIG(alpha=50.0, beta=0.0, delta=0.01))
        sde = jl.SDE(lambda t, x: x, driver)
        print(jl.log_likelihood(sde, ts=[0, 1, 2, 5], xs=[100.0, 101.0, 99.5, 99.8]))
        ```
    """
    value = _over_steps(_log_likelihood, sde, ts, xs, nodes, throw, unit, skip_missing)
    return value if throw else jnp.where(jnp.isnan(value), -jnp.inf, value)


@noting_mesh
def residuals(
    sde: AbstractEquation,
    ts: Times,
    xs: State,
    *,
    nodes: int | None = None,
    unit: Unit | None = None,
    skip_missing: bool = False,
) -> Float[Array, "steps ..."]:
    """For each step of `xs`, the standard normal that has the same quantile as its move.

    If the model is right, these are independent standard normals. `plot.quantiles` shows whether
    they are.

    Args:
        sde: The equation, as for `log_likelihood`.
        ts: Increasing times; or with `unit`, dates.
        xs: The state at each time, on the leading axis.
        nodes: The number of terms in each inversion integral. The default suits the family.
        unit: For dates: the `timedelta` that is a time of 1.
        skip_missing: Whether to leave out rows that hold a NaN.

    Returns:
        An array of shape `(steps,)`, or for a state of several entries `(steps, drivers)`. If the
            data are traced, there is a NaN at the end for each row that was left out.
    """
    return _over_steps(_residuals, sde, ts, xs, nodes, True, unit, skip_missing)


def _over_steps(
    function: Callable[..., tuple[Array, Report]],
    sde: AbstractEquation,
    ts: Times,
    xs: State,
    nodes: int | None,
    throw: bool,
    unit: Unit | None,
    skip_missing: bool,
) -> Array:
    sde, dtype = as_equation(sde), common_dtype(sde)
    if not sde.is_linear_in_noise:
        raise TypeError(
            "log_likelihood needs steps that are linear in their noise, and those of Jumps, CIR "
            "and Heston are not. Write the model with SDE, or fit it to simulated paths with "
            "calibrate."
        )
    sde = sde if throw else constant_if_bad(sde)
    nodes = None if nodes is None else as_count(nodes, "nodes", minimum=16)
    with throwing(throw):
        path, xs = transitions(ts, xs, dtype, unit, skip_missing)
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
        checks = raise_known(start_check, [path.coarse_times()] if coefficients.reads(0) else [])
    value, found = function(path, coefficients, sde.drivers, nodes)
    with throwing(throw):
        return enforce(value, *checks, found)


def _processes(drivers: Sequence[AbstractDriver]) -> list[LevyProcess]:
    return [process for driver in drivers for process in driver.components()]


def _coefficients(
    like: PyTree, sde: AbstractEquation, t: Float[Array, ""], flat: Float[Array, " entries"]
) -> tuple[Float[Array, "entries processes"], Float[Array, " entries"]]:
    """How a step moves the state with each process, and with time. It is linear in both."""
    sde, zero = cast(sde, t.dtype), jnp.zeros_like(t)
    x = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, t.dtype), like))[1](flat)
    count = count_components(sde.drivers)

    def change(dt: Array, moves: Float[Array, " processes"]) -> Array:
        return ravel_pytree(sde.change(t, x, dt, mix_each(sde.drivers, moves)))[0]

    loadings = jax.vmap(change, (None, 0), 1)(zero, jnp.eye(count, dtype=t.dtype))
    return loadings, change(zero + 1, jnp.zeros(count, t.dtype))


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


def _by_step(
    function: OfSteps, process: LevyProcess, dt: Array, dz: Array, row: Array, nodes: int | None
) -> tuple[Float[Array, " steps"], list[Fault]]:
    """`function` of the steps, for a process that has a volatility for each."""

    def one(step: tuple[Array, ...]) -> PyTree:
        own = eqx.tree_at(lambda process: process.volatility, process, step[0])
        dt, dz, row = (value[None] for value in step[1:])
        values, faults = function(own, dt, dz, row, nodes)
        return values[0], report(faults)

    values, reports = jax.lax.map(
        jax.checkpoint(one), (process.volatility, dt, dz, jnp.asarray(row))
    )
    return values, reports.faults()


@reporting
def _log_likelihood(path: Transitions, *others: Any) -> tuple[Array, list[Fault]]:
    logs, loadings, faults = _of_moves(log_step_density, path, *others)
    return jnp.where(path.spare, 0, sum(logs, -_log_scale(loadings))).sum(), faults


@reporting
def _residuals(path: Transitions, *others: Any) -> tuple[Array, list[Fault]]:
    scores, loadings, faults = _of_moves(normal_scores, path, *others)
    # For one entry, a high residual is a rise of the state, whatever the sign of sigma.
    if len(scores) == 1:
        return jnp.where(path.spare, jnp.nan, scores[0] * jnp.sign(loadings[:, 0, 0])), faults
    return jnp.where(path.spare[:, None], jnp.nan, jnp.stack(scores, 1)), faults


def _log_scale(loadings: Float[Array, "steps entries entries"]) -> Float[Array, " steps"]:
    if loadings.shape[1] == 1:
        return jnp.log(jnp.abs(loadings[:, 0, 0]))
    return jnp.linalg.slogdet(loadings)[1]


def _of_moves(
    function: OfSteps,
    path: Transitions,
    coefficients: Staged,
    drivers: Sequence[AbstractDriver],
    nodes: int | None,
) -> tuple[list[Float[Array, " steps"]], Float[Array, "steps entries entries"], list[Fault]]:
    """`function` of each process and the moves that the path asks of it, and their loadings."""
    faults, processes = model_faults(drivers), _processes(cast(drivers, path.t.dtype))
    merges = len(processes) > path.x.shape[1]
    loadings, drift = jax.vmap(coefficients.__call__)(path.t, path.x)
    if merges:
        merged, loading, more_drift = _merge_brownian(processes, loadings[:, 0])
        processes, function = [merged], functools.partial(_by_step, function)
        loadings, drift = loading[:, None, None], drift + more_drift[:, None]
    surprise = path.dx - drift * path.dt[:, None]
    if len(processes) == 1:
        dz = surprise / loadings[:, 0]
    else:
        dz = jnp.linalg.solve(loadings, surprise[..., None])[..., 0]
    finite = jnp.isfinite(loadings).all(axis=(1, 2)) & jnp.isfinite(surprise).all(axis=1)
    where = (path.first, path.t, path.x[:, 0])
    place = "at xs[{:.0f}] (t={:.7g}, x={:.7g})"
    faults.append(Fault(~finite, f"sigma or the drift is not finite {place}.", where))
    zero = "0" if len(processes) == 1 else "singular"
    problem = f"sigma is {zero} {place}, so the next step has no density"
    if merges:
        problem = f"sigma is 0 {place} in the term with jumps, which sets the scale of the density"
    message = f"{problem}. Drop that observation, or use a sigma that stays away from 0."
    singular = ~jnp.isfinite(dz).all(axis=1) | jnp.isinf(_log_scale(loadings))
    faults.append(Fault(singular, message, where))
    results = []
    for process, moves in zip(processes, dz.T, strict=True):
        result, found = function(process, path.dt, moves, path.last, nodes)
        results, faults = [*results, result], faults + found
    return results, loadings, faults
