"""The noise of a whole driver, from that of its components."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import cast
from .._core.derivatives import is_differentiated
from .._core.faults import Fault
from .._core.parameters import parameter_faults
from ..measures.base import model_faults
from ..process import AbstractDriver, LevyProcess
from .base import AbstractNoise, AbstractScheme, Draw, Probes, Tile
from .random import Words, component_key


class DriverNoise(eqx.Module):
    """Components of one family are stacked into a group, which compiles once."""

    driver: AbstractDriver
    groups: tuple[AbstractNoise, ...]
    keys: tuple[Words, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def _each(self, function: Callable[[AbstractNoise, Words], Any]) -> Any:
        """The results for all components, in their order along a new last axis."""
        results = []
        for noise, key, members in zip(self.groups, self.keys, self.members, strict=True):
            if len(members) == 1:
                results.append(jax.tree.map(lambda leaf: leaf[None], function(noise, key)))
            else:
                results.append(lax.map(lambda pair: function(*pair), (noise, key)))
        order = np.argsort(np.concatenate(self.members))

        def gather(*leaves: Array) -> Array:
            stacked = jnp.concatenate(leaves)
            return jnp.moveaxis(stacked if len(leaves) == 1 else stacked[order], 0, -1)

        return jax.tree.map(gather, *results)

    def draw(self, tile: Tile) -> Draw:
        increments, jumps, overflowed = self._each(lambda noise, key: noise.draw(key, tile))
        return Draw(self.driver._mix(increments), jumps.sum(-1, jnp.int32), overflowed.any(-1))

    def draw_partial(self, tile: Tile, probes: Probes) -> Float[Array, "probes paths ..."]:
        return self.driver._mix(
            self._each(lambda noise, key: noise.draw_partial(key, tile, probes))
        )


def _is_process(node: Any) -> bool:
    return isinstance(node, LevyProcess)


def _family(process: LevyProcess) -> Any:
    leaves, structure = jax.tree.flatten(process)
    return structure, [leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves]


def prepare(
    scheme: AbstractScheme, driver: AbstractDriver, horizon: Array, steps: int, key: Words
) -> tuple[DriverNoise, list[Fault]]:
    """Also returns the faults of the scheme and of the driver."""
    components = driver._components()
    families = [_family(process) for process in components]
    leaders = [families.index(family) for family in families]
    members = tuple(
        tuple(index for index, led_by in enumerate(leaders) if led_by == leader)
        for leader in sorted(set(leaders))
    )

    def prepare_one(process: LevyProcess) -> tuple[AbstractNoise, list[Fault]]:
        faults = model_faults(process)
        noise, scheme_faults = scheme._prepare(process, horizon, steps)
        return cast(noise, horizon.dtype), faults + scheme_faults

    # The components are checked in their groups below.
    without_components = eqx.filter(driver, _is_process, inverse=True, is_leaf=_is_process)
    groups, keys, faults = [], [], parameter_faults((scheme, without_components))
    message = "There is no pathwise derivative in the horizon at t0 == t1. Move t1 up."
    faults.append(Fault(is_differentiated(horizon) & (horizon == 0), message))
    for group in members:
        if len(group) == 1:
            noise, found = prepare_one(components[group[0]])
        else:
            stacked = jax.tree.map(
                lambda *leaves: jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0],
                *(components[index] for index in group),
            )
            noise, found = eqx.filter_vmap(prepare_one)(stacked)
            found = [_align(fault) for fault in found]
        groups.append(noise)
        keys.append(component_key(key, np.array(group, np.uint32).squeeze()))
        faults += found
    return DriverNoise(driver, tuple(groups), tuple(keys), members), faults


def _align(fault: Fault) -> Fault:
    """Move the group's axis last, so that a fault's arrays broadcast as they did before."""
    bad, *values = (
        jnp.moveaxis(v, 0, -1) if eqx.is_array(v) else v for v in (fault.bad, *fault.values)
    )
    return Fault(bad, fault.message, tuple(values))
