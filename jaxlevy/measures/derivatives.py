"""What a derivative in a measure moves, where it has none, and its score.

A score here is an array whose value is 0, and whose derivative is that of a log density.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.derivatives import first_order, is_differentiated, only_derivative
from .._core.faults import Fault
from .._core.parameters import checked_modules, parameter_fields, parameter_value
from .._core.piecewise import Piecewise
from .._core.special import safe_log
from .._core.staging import fingerprint, tracers_in
from .base import AbstractMeasure, Sum
from .branches import Branches, PerBranch, Points, join
from .quadrature import log_moments

SECOND_ORDER = (
    "Second derivatives in a measure's parameters or in the horizon are not pathwise. Take "
    "differences of jax.grad on one key, or use log_likelihood, whose Hessian is exact."
)
# With a lower log density at its last edge, a branch has faded out there.
_FADED = -40.0


class Roles(NamedTuple):
    """The arrays that may move the rate of a measure's jumps, and those that may move sizes."""

    rates: list[Array]
    sizes: list[Array]


def parameter_roles(measure: AbstractMeasure) -> Roles:
    found = Roles([], [])
    for part in measure.parts if isinstance(measure, Sum) else (measure,):
        fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
        sizes = [fields.pop(name) for name in part._size_fields]
        others = jax.tree.leaves(([*fields.values()], tracers_in(fingerprint(part))))
        others = list(filter(eqx.is_inexact_array, others))
        found.rates.extend(others)
        found.sizes.extend(sizes or others)
    return found


def boundary_faults(measure: AbstractMeasure | None, reason: str) -> list[Fault]:
    """Refuse the derivative in a parameter that switches jumps off, such as a rate of 0."""
    faults = []
    for module in checked_modules(measure):
        for field in parameter_fields(module):
            domain, value = field.metadata["domain"], parameter_value(module, field.name)
            if domain.includes_low:
                low, high = domain.bounds(module)
                message = (
                    f"{type(module).__name__}.{field.name} is {{:.7g}}, at the end of its domain, "
                    f"where {reason}"
                )
                at_end = (value == low) | (value == high)
                faults.append(Fault(at_end & is_differentiated(value), message, (value,)))
    return faults


def held_branches(measure: AbstractMeasure) -> Branches:
    """The measure's branches, in which a derivative at one `x` is at one size.

    An atom, or a branch that ends abruptly, has no likelihood ratio between two scales. So its
    sizes still move with its scale.
    """
    if isinstance(measure, Sum):
        return join(list(map(held_branches, measure.parts)))
    branches = measure.branches()
    scale = lax.stop_gradient(branches.scale)
    if not measure._unbounded:
        last = branches.log_shape_at(branches.edges[:, -1:])[:, 0]
        abrupt = (safe_log(branches.weight) + last > _FADED) & jnp.isinf(branches.outer_index)
        scale = jnp.where(abrupt | branches.is_atom, branches.scale, scale)
    shift = only_derivative(jnp.log(branches.scale) - jnp.log(scale))[:, None]

    def log_shape(x: Points) -> Points:
        return branches.log_shape(x - shift)

    return branches._replace(scale=scale, log_shape=log_shape)


def scores_above(
    branches: Branches, log_rate: PerBranch, cutoff: PerBranch, sizes: Piecewise
) -> tuple[PerBranch, Piecewise]:
    """That of the expected count above a held cutoff, and that of each size in a held table."""
    [log_mass] = log_moments(branches, (0, cutoff, jnp.inf))
    rows = np.arange(len(cutoff), dtype=np.int32)[:, None]
    x = sizes(jnp.asarray(sizes.grid.nodes, cutoff.dtype)[None], rows)
    # Through the exponential, a second derivative needs these values, and so meets their refusal.
    logs = log_rate + log_mass, branches.log_shape_at(x) - log_mass[:, None]
    of_count, of_sizes = (
        only_derivative(jnp.expm1(jnp.where(jnp.isfinite(log), log - lax.stop_gradient(log), 0)))
        for log in first_order(logs, SECOND_ORDER)
    )
    return of_count, Piecewise(sizes.grid, of_sizes)
