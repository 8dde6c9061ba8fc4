"""What the event loop's noise must know of the equation: where its rates start and can move."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._core.arrays import is_traced
from .._core.derivatives import frozen, is_differentiated
from .._core.sharding import plain_jit
from .._core.staging import Staged
from ..schemes.ordered import OrderedNoise
from ..schemes.parts import JumpTerm
from ..solver.equation import AbstractEquation
from ..solver.jumps import split_jumps
from ..solver.state import State
from .event_motion import EventMotion


@plain_jit
def _start_rates(
    rates: Staged, t0: Array, shared: State | None, own: State | None
) -> Sequence[Array]:
    if own is None:
        return rates(t0, shared)
    return [jnp.nanmean(rate) for rate in jax.vmap(lambda x: rates(t0, x))(own)]


def jump_terms(
    equation: AbstractEquation,
    motion: EventMotion,
    t0: Float[Array, ""],
    shared: State | None,
    own: State | None = None,
) -> tuple[JumpTerm, ...]:
    """The equation's `Jumps`, for paths that start at `shared` or else each at its `own`."""
    rates = _start_rates(*frozen((motion.rates, t0, shared, own)))
    terms = enumerate(split_jumps(equation)[1])
    return tuple(JumpTerm(term.measure, rates[number], term.compensated) for number, term in terms)


def ramped_where_needed(noise: OrderedNoise, motion: EventMotion, *others: PyTree) -> OrderedNoise:
    """A derivative in anything that moves a path can move a rate that reads the state.

    `others` are the starts and the grid.
    """
    inputs = motion.rates, motion.flow, motion.jumps, others
    if not is_traced((noise, inputs)):
        return noise
    return _ramped(noise, motion.follows_state, jax.tree.leaves(inputs))


@plain_jit
def _ramped(noise: OrderedNoise, kinds: tuple[bool, ...], inputs: list[Any]) -> OrderedNoise:
    return noise.with_ramps(kinds, is_differentiated((noise, inputs)))
