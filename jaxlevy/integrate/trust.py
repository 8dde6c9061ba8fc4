"""What a derivative through jumps in time order needs: ramps where it moves a rate, or an error.

Only a differentiated pass knows what moves, so all of this is in one derivative rule, and a plain
pass pays nothing for it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .._backend import over_paths
from .._core.arrays import is_traced
from .._core.derivatives import frozen, only_derivative
from .._core.durable import durable_jvp
from .._core.faults import Fault, Report, report
from .._core.sharding import plain_jit
from .._core.staging import Staged
from ..measures.derivatives import Roles, parameter_roles
from ..noise.drivers import Noise
from ..terms.equation import AbstractEquation
from ..terms.jumps import jumps_of
from ..terms.state import PerPath, State, one_start
from .pilot import Signs, try_path, with_saved_states
from .reach import Moving, Reach, find_reach, pattern
from .simulation import Simulation

# For steps and for tails, an eighth of the paths are tried, within these limits.
_FEWEST_TRIED, _MOST_TRIED = 1024, 4096
# The shares of the tried states, or of the tried jumps, from which a sign counts.
_RARE, _COMMON = 1e-3, 0.25
# How many times as noisy as the score a ramp may be. With no feedback, it is at most 2.3 times.
_NOISIEST = 4
# A tangent counts for no more than this many of those units, and so many such may come by chance.
_OUTLIER, _CHANCE_OUTLIERS = 60, 4

_USE_SCORE = ' Pass gradient="score", and weight each path by Solution.weights.'
_STEP = (
    "This derivative moves a rate or a size across a step, as at {:.1%} of the states that were "
    'tried, and would miss it. In a rate or in the parameters of a measure, pass gradient="score". '
    "In what moves the state or the step, smooth it, as by jax.nn.sigmoid, or hold that fixed."
)
_STEP_ON_RAMP = (
    "A pathwise derivative in a rate takes jumps in part, and a rate, a size or a coefficient has "
    "a step within a jump, as at {:.1%} of the states that were tried." + _USE_SCORE
)
_RESET = (
    "A pathwise derivative in a rate takes jumps in part, and {:.0%} of those that were tried "
    "reset or flip an entry of the state, which only a whole jump does." + _USE_SCORE
)
_IDLE_RATE = (
    "rate(t, x) is 0 at {:.1%} of the states that were tried, and this derivative would raise it. "
    'No jump comes there, so neither "pathwise" nor gradient="score" sees what one would do. Start '
    "where the rate is above 0, or hold that parameter or x0 fixed."
)
_HEAVY_TAILS = (
    "A few paths would carry this whole derivative: jumps feed back into their rates, which makes "
    "it at least {:.3g} times as noisy as the likelihood ratio." + _USE_SCORE
)
_MESSAGES = _STEP_ON_RAMP, _RESET, _STEP, _IDLE_RATE, _HEAVY_TAILS


class _Sources(NamedTuple):
    """The user's own arrays, which tell more exactly what moves than the tables made of them."""

    components: list[list[Array]]
    streams: list[Roles]


def _sources(equation: AbstractEquation) -> _Sources:
    processes = [process for driver in equation.drivers for process in driver.components()]
    roles = [p.measure and parameter_roles(p.measure) for p in processes]
    components = [
        jax.tree.leaves((p.drift, p.volatility, r)) for p, r in zip(processes, roles, strict=True)
    ]
    terms = jumps_of(equation)
    components += [[]] * sum(term.brownian_count for term in terms)
    streams = [parameter_roles(term.measure) for term in terms]
    if of_drivers := [one for one in roles if one is not None]:
        streams.append(Roles(*map(jax.tree.leaves, zip(*of_drivers, strict=True))))
    return _Sources(components, streams)


def for_derivative(
    simulation: Simulation,
    equation: AbstractEquation,
    x0: State | PerPath,
    paths: int,
    mesh: Mesh | None,
) -> tuple[Noise, list[Report]]:
    """The noise with the ramps that a derivative needs, and its faults on some of the `paths`."""
    noise: Any = simulation.noise
    model = dataclasses.replace(simulation.model, trackers=None)
    simulation = dataclasses.replace(simulation, model=model)
    if not noise.interior.streams or not is_traced((simulation, x0)):
        return noise, []
    patterns = tuple(map(pattern, jax.tree.leaves(model)))
    interior, table = _examined(simulation, x0, _sources(equation), patterns, paths, mesh)
    return dataclasses.replace(noise, interior=interior), [Report(table, _MESSAGES)]


@plain_jit
def _examined(
    simulation: Any, x0: PyTree, sources: _Sources, patterns: Any, paths: int, mesh: Mesh | None
) -> tuple[Any, Array]:
    """The noise's interior, and the table of a report."""
    interior = simulation.noise.interior
    zeros = np.zeros(len(interior.streams) + 2 * len(_MESSAGES), interior.dtype)
    found = _examine(zeros, simulation, x0, sources, patterns=patterns, paths=paths, mesh=mesh)
    ramps, table = jnp.split(frozen(found), [len(interior.streams)])
    if interior.scored:  # The weights carry the rule's tangent, which keeps its check in use.
        tied = interior.streams[0].intensity + only_derivative(found[0])
        interior = eqx.tree_at(lambda interior: interior.streams[0].intensity, interior, tied)
    return interior.with_ramps(ramps > 0), table.reshape(-1, 2)


@durable_jvp
def _examine(zeros: Array, *_: PyTree, **__: Any) -> Array:
    """In a differentiated pass: whether each stream needs the ramp, and then a report's table."""
    return zeros


@_examine.defjvp
def _(primals: Any, tangents: Any, *, patterns: Any, paths: int, mesh: Mesh | None) -> Any:
    zeros, simulation, x0, _ = jax.tree.map(_as_array, primals)
    _, moved, start, sources = jax.tree.map(lambda _, dot: dot is not None, primals, tangents)

    def moves(*parts: PyTree) -> bool:
        return any(jax.tree.leaves(parts))

    moving = Moving(
        tuple(jax.tree.leaves(moved.model)),
        tuple(jax.tree.leaves(start)),
        moves(moved.grid),
        tuple(moves(one, moved.grid) for one in sources.components),
        tuple(moves(one.rates, moved.grid) for one in sources.streams),
        tuple(moves(one.sizes) for one in sources.streams),
    )
    if simulation.scored:  # It holds most sizes.
        held = zip(moving.sizes, moved.noise.interior.streams, strict=True)
        moving = moving._replace(sizes=tuple(z and one.signed_scale for z, one in held))
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(one_start(x0)))
    structure = jax.tree.structure(simulation.model)
    reach = find_reach(structure, patterns, shapes, moving, simulation.scored)
    found = _try(frozen(zeros), *frozen((simulation, x0)), reach, paths, mesh)
    # A derivative that is known to be 0 would be compiled without its check, so this one is not.
    dots = jax.tree.leaves(tangents[1:3]) if simulation.scored and any(reach.steps) else []
    return found, jnp.zeros_like(found) + sum(0 * jnp.sum(dot).astype(found.dtype) for dot in dots)


def _as_array(leaf: Any) -> Any:
    """A rule may get a Python number."""
    return leaf if eqx.is_array(leaf) else np.asarray(leaf, jax.typeof(leaf).dtype)


@plain_jit
def _try(
    zeros: Array, simulation: Any, x0: State | PerPath, reach: Reach, paths: int, mesh: Mesh | None
) -> Array:
    ramps = np.logical_and(reach.rates, reach.ramped)
    found = zeros.at[: len(ramps)].set(ramps)
    if not paths or not any((*reach.ramped, *reach.steps, reach.in_rate)):
        return found
    functions = jax.tree.leaves(simulation.model, is_leaf=lambda node: isinstance(node, Staged))
    if not all(_can_be_tried(one.program.jaxpr) for one in functions):
        return found
    may_step = any(reach.steps + reach.steps_in_move)
    share = 8 if reach.feeds_back or may_step else math.inf
    paths = min(paths, int(np.clip(paths / share, _FEWEST_TRIED, _MOST_TRIED)))
    interior = simulation.noise.interior.with_ramps(ramps)
    simulation = eqx.tree_at(lambda s: s.noise.interior, simulation, interior)
    simulation = with_saved_states(simulation, inside_steps=may_step)
    starts = None
    if isinstance(x0, PerPath):
        starts = jax.tree.map(lambda leaf: leaf[np.arange(paths) % len(leaf)], x0.starts)
    signs = over_paths(try_path, paths, starts, simulation, reach, mesh=mesh)
    return found.at[len(ramps) :].set(report(_faults(signs)).table.ravel().astype(found.dtype))


def _can_be_tried(jaxpr: Any) -> bool:
    """A rule cannot repeat a side effect or name an axis, and a `custom_vjp` has no tangent."""
    return not jaxpr.effects and "custom_vjp" not in str(jaxpr)


def _noise_ratio(signs: Signs) -> Float[Array, ""]:
    """The deviation of the tangents, over a bound on that of the score's estimate."""
    ok = signs.ok[:, None]
    of_score = jnp.sqrt((signs.jumps.mean(where=signs.ok) + 1) * signs.final.var(axis=0, where=ok))
    units = jnp.nan_to_num(abs(signs.slope) / of_score, nan=_OUTLIER)
    counted = jnp.where(ok & (of_score > 0), jnp.minimum(units, _OUTLIER), 0)
    return jnp.sqrt(jnp.mean(counted**2, axis=0).max())


def _faults(signs: Signs) -> list[Fault]:
    """One for each of `_MESSAGES`."""

    def share(flags: Array, among: Array = signs.ok) -> Array:
        return (flags & among).sum() / jnp.maximum(among.sum(), 1)

    on_ramp, step, idle = map(share, (signs.step_on_ramp, signs.step, signs.idle_rate))
    resets, weakens = (share(v, signs.tried_ramp & signs.ok) for v in (signs.resets, signs.weakens))
    noise = _noise_ratio(signs)
    return [
        Fault(on_ramp > _RARE, _STEP_ON_RAMP, (on_ramp,)),
        Fault((resets > 10 * _RARE) | (weakens > _COMMON), _RESET, (weakens,)),
        Fault(step > _RARE, _STEP, (step,)),
        Fault(idle > _RARE, _IDLE_RATE, (idle,)),
        Fault(
            noise**2 > _NOISIEST**2 + _CHANCE_OUTLIERS * _OUTLIER**2 / len(signs.ok),
            _HEAVY_TAILS,
            (noise,),
        ),
    ]
