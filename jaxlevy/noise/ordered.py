"""The noise of an equation whose jumps act in time order: Gaussian steps, and streams of jumps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import cast
from .._core.derivatives import is_differentiated, refuse_derivative
from .._core.faults import Fault, reporting
from .._core.remembering import remembered
from .._core.special import safe_sqrt
from ..grid import Spacing
from ..measures.base import model_faults
from ..measures.derivatives import boundary_faults, parameter_roles
from ..process import AbstractDriver, LevyProcess
from .base import AbstractScheme
from .drivers import MOVING_GRID, NO_JUMPS, Groups, Noise, prepare_by_family, prepare_components
from .interior import Interior, SmallJumps
from .jump_diffusion import JumpDiffusion
from .parts import JumpTerm, Parts, take_apart
from .small_jumps import AbstractCutoffScheme
from .streams import JumpStream, merge_streams


def _stacked(parts: Parts, members: tuple[int, ...]) -> Parts:
    return parts if len(members) > 1 else jax.tree.map(lambda leaf: leaf[None], parts)


def _of_components(
    families: list[Parts], groups: Groups, dtype: np.dtype
) -> tuple[Array, Array, list[JumpStream]]:
    """Each component's mean and variance, and the stream of all their large jumps if any."""
    means = variances = jnp.zeros(sum(map(len, groups)), dtype)
    stacks = []
    for family, members in zip(families, groups, strict=True):
        parts, numbers = _stacked(family, members), np.array(members, np.int32)
        means, variances = (
            means.at[numbers].set(parts.mean),
            variances.at[numbers].set(parts.variance),
        )
        if parts.stream is not None:
            component = parts.stream.component + numbers[:, None]
            stacks.append(dataclasses.replace(parts.stream, component=component))
    return means, variances, [merge_streams(stacks)] if stacks else []


def _of_terms(families: list[Parts], groups: Groups) -> list[Any]:
    """The parts of each term, in order."""
    found = {
        number: jax.tree.map(lambda leaf, row=row: leaf[row], _stacked(family, members))
        for family, members in zip(families, groups, strict=True)
        for row, number in enumerate(members)
    }
    return [found[number] for number in range(len(found))]


def build_ordered_noise(
    scheme: AbstractScheme,
    drivers: Sequence[AbstractDriver],
    terms: Sequence[JumpTerm],
    spacing: Spacing,
    refinement: Float[Array, ""] | None = None,
) -> tuple[Noise, list[Fault]]:
    """The noise of `drivers` and `terms`, with no key yet, and their faults and the scheme's.

    Its components are those of the drivers, and then the Brownian motions of the terms' small
    jumps. A level of a multilevel estimate has `refinement` times the default number of large
    jumps, and all the jumps of a finite branch.
    """
    dtype = spacing.horizon.dtype
    scheme, terms = cast(scheme, dtype), cast(terms, dtype)
    if not isinstance(scheme, AbstractCutoffScheme):
        raise TypeError(
            f"Jumps and JumpAdapted take jumps one by one, and scheme={type(scheme).__name__} "
            "draws whole steps. Use GaussianSmallJumps, which is the default."
        )

    def prepare_component(process: LevyProcess) -> tuple[Parts, list[Fault]]:
        return take_apart(scheme, process, spacing, refinement, None)

    def prepare_term(term: JumpTerm) -> tuple[Parts, list[Fault]]:
        process, faults = cast(LevyProcess(term.measure), dtype), model_faults(term.measure)
        parts, found = take_apart(scheme, process, spacing, refinement, term)
        return cast(parts, dtype), faults + found + boundary_faults(term.measure, NO_JUMPS)

    def with_rate_moves(term: JumpTerm) -> JumpTerm:
        # Once terms are stacked, a derivative in one would look like a derivative in all.
        cutoff = None if term.measure.finitely_many else scheme.cutoff
        moving = parameter_roles(term.measure).rates, spacing.horizon, cutoff
        return dataclasses.replace(term, rate_moves=is_differentiated(moving))

    families, groups, faults = prepare_components(prepare_component, scheme, drivers, spacing)
    means, variances, of_drivers = _of_components(families, groups, dtype)
    if terms:
        refuse_derivative(spacing.relative, MOVING_GRID)
    families, groups, found = prepare_by_family(
        prepare_term, [*map(with_rate_moves, terms)], scheme
    )
    of_terms = _of_terms(families, groups)

    streams = *(parts.stream for parts in of_terms), *of_drivers
    measures = [
        p.measure for driver in drivers for p in driver.components() if p.measure is not None
    ]
    finite = [term.measure.finitely_many for term in terms]
    finite += [all(measure.finitely_many for measure in measures)] * len(of_drivers)

    brownian = np.ones(sum(term.brownian_count for term in terms), dtype)
    means, volatility = jnp.append(means, 0 * brownian), jnp.append(safe_sqrt(variances), brownian)
    interior = Interior(
        volatility,
        streams,
        tuple(SmallJumps(parts.mean, parts.variance) for parts in of_terms),
        scheme.jump_limit,
        tuple(range(len(streams))),
        tuple(refinement is not None and scheme.cutoff is None and not whole for whole in finite),
        scheme.ramp,
        scheme.is_scored,
    )
    dt, groups = spacing.horizon / spacing.steps, (tuple(range(len(means))),) * (len(means) > 0)
    law = JumpDiffusion((means * dt).squeeze(), (volatility * safe_sqrt(dt)).squeeze(), None)
    return Noise(interior, None, (law,) * len(groups), groups), faults + found


prepare_ordered_noise = remembered(reporting(build_ordered_noise, brief=True))
