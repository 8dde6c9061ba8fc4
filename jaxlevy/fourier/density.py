"""The log density of a step, by the cheapest means that resolves it, and its quantile.

A family's closed form comes first, then Fourier inversion, then an inversion with more nodes. Each
runs only if those before it left a point open.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from .._core.derivatives import constant_where
from .._core.faults import Fault
from .._core.paths import any_path
from ..process import LevyProcess
from .families import FromPeak
from .inversion import MOST_BLOCKS, invert, rate_at_zero_faults
from .spectrum import NEGLIGIBLE_ATOM, Spectrum, find_spectrum, negligible_depth

# The largest error of one log density, over 1 plus its depth below the law's peak.
TOLERANCE = 1e-3
_LARGEST_ERROR = 0.1
# Derivatives feel the last terms of a sum far more than its value does.
_TRUNCATION = 1e-5
# The largest relative error of a tail, over 1 plus its depth. It moves a score by about 0.01.
_TAIL_TOLERANCE = 5e-3

_HAS_ATOM = (
    "The step to xs[{:.0f}] has no density: with finitely many jumps and no volatility, it is on "
    "an atom with probability {:.3g}. Give the driver a volatility."
)
_ON_PEAK = (
    "The step to xs[{:.0f}] has no usable density. The driver moves by {:.7g} in a time of {:.7g} "
    "there, which to within rounding is on a peak that is infinite, or too sharp for this "
    "precision. Drop that observation, give the driver a volatility, or change its drift."
)
_UNRESOLVED = (
    "The density of the step to xs[{:.0f}] cannot be resolved. The driver moves by {:.7g} in a "
    "time of {:.7g} there, where a typical move is {:.3g}. That is outside its range, in a gap, "
    "too far out or on a very sharp peak. Start from parameters nearer the data, or give the "
    "driver a volatility of about {:.2g}."
)


class _Found(NamedTuple):
    logs: Float[Array, " steps"]
    resolved: Bool[Array, " steps"]
    # More nodes would add nothing.
    settled: Bool[Array, " steps"]


def _invert_open_points(
    found: _Found, process: LevyProcess, spectrum: Spectrum, t: Array, x: Array, nodes: int | None
) -> _Found:
    """Invert at the points that are not settled: once with `nodes`, or else widening if need be."""

    def attempt(found: _Found, blocks: Array | None) -> _Found:
        # Settled points repeat an open one, so all contours go where they are needed.
        index = jnp.where(found.settled, jnp.argmin(found.settled), np.arange(len(x)))
        # A member of a batch that has no open point must get no NaN in its gradient.
        law, times, moves = constant_where(found.settled.all(), (process, t[index], x[index]))
        [logs], [errors], [truncations] = invert(
            law, spectrum.at(index), times, moves, tails=False, nodes=nodes, blocks=blocks
        )
        depth = jnp.maximum(-logs - jnp.log(spectrum.width), 0)
        resolved = errors <= jnp.minimum(TOLERANCE * (1 + depth), _LARGEST_ERROR)
        again = _Found(logs, resolved, (errors <= TOLERANCE) & (truncations <= _TRUNCATION))
        better = ~found.settled & resolved
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), again, found)

    def if_needed(found: _Found, blocks: Array | None) -> tuple[_Found, None]:
        needed = any_path(~found.settled)
        return lax.cond(needed, lambda: attempt(found, blocks), lambda: found), None

    if nodes is not None:
        return if_needed(found, None)[0]
    return lax.scan(if_needed, found, jnp.array([1, MOST_BLOCKS], x.dtype))[0]


def _brownian_scores(process: LevyProcess, dt: Array, dz: Array) -> tuple[Array, list[Fault]]:
    score = (dz - process.drift * dt) / (process.volatility * jnp.sqrt(dt))
    message = "The driver has no jumps and no volatility, so a step has no density."
    return score, [Fault(process.volatility == 0, message)]


def _about_its_peak(
    process: LevyProcess, dt: Array, dz: Array
) -> tuple[LevyProcess, Spectrum, Array, Array]:
    """The process measured from its peak, its spectrum, the peak's speed, and each move from it."""
    assert process.measure is not None
    from_peak = FromPeak(process.measure, lax.stop_gradient(dt.min()))
    centred, speed = eqx.tree_at(lambda p: p.measure, process, from_peak), from_peak.speed
    spectrum = find_spectrum(centred, dt).for_derivatives()
    return centred, spectrum, speed, dz - (process.drift + speed) * dt


def log_step_density(
    process: LevyProcess,
    dt: Float[Array, " steps"],
    dz: Float[Array, " steps"],
    row: Array,
    nodes: int | None,
) -> tuple[Float[Array, " steps"], list[Fault]]:
    """The log density of each move `dz` in its time `dt`. Faults name the step by its `row`."""
    measure = process.measure
    if measure is None:
        score, faults = _brownian_scores(process, dt, dz)
        spread = process.volatility * jnp.sqrt(dt)
        return -(score**2) / 2 - jnp.log(spread) - math.log(2 * math.pi) / 2, faults
    centred, spectrum, speed, x = _about_its_peak(process, dt, dz)

    own = measure.closed_form_log_density(dz, dt, process.drift, process.volatility)
    own = jnp.full_like(x, jnp.nan) if own is None else own
    found = _Found(own, own > -jnp.inf, ~jnp.isnan(own))
    found = _invert_open_points(found, centred, spectrum, dt, x, nodes)

    # A closed form places the peak itself. Otherwise `speed` adds some roundings of its own.
    inexact_speed = jnp.where(jnp.isnan(own), 8 * jnp.abs(speed), 0)
    rounding = float(np.finfo(x.dtype).eps) * (jnp.abs(dz) + inexact_speed * dt)
    # Near a sharp peak, the log density changes by about 1 over the distance to it.
    distance = jnp.abs(x) + negligible_depth(x.dtype) / spectrum.bandwidth
    on_peak = (found.logs == jnp.inf) | (rounding > _LARGEST_ERROR * distance)
    if nodes is None:
        on_peak |= (x == 0) & ~found.resolved
    smoothing = jnp.maximum(jnp.abs(x), spectrum.width) / jnp.sqrt(dt)
    unresolved = _UNRESOLVED + ("" if nodes is None else f" nodes={nodes} may also be too few.")
    return found.logs, [
        *rate_at_zero_faults(process, "Hold it fixed, or start it inside."),
        Fault(spectrum.atom > NEGLIGIBLE_ATOM, _HAS_ATOM, (row, spectrum.atom)),
        Fault(on_peak, _ON_PEAK, (row, dz, dt)),
        Fault(~found.resolved, unresolved, (row, dz, dt, spectrum.width, smoothing)),
    ]


def normal_scores(
    process: LevyProcess,
    dt: Float[Array, " steps"],
    dz: Float[Array, " steps"],
    row: Array,
    nodes: int | None,
) -> tuple[Float[Array, " steps"], list[Fault]]:
    """The standard normal with the quantile of each move. The arguments are as for its density."""
    if process.measure is None:
        return _brownian_scores(process, dt, dz)
    centred, spectrum, _, x = _about_its_peak(process, dt, dz)
    blocks = None if nodes else jnp.asarray(MOST_BLOCKS, x.dtype)
    (_, logs), (_, errors), _ = invert(
        centred, spectrum, dt, x, tails=True, nodes=nodes, blocks=blocks
    )
    scores = spectrum.side_of(x) * _normal_quantile_above(logs)
    smoothing = jnp.maximum(jnp.abs(x), spectrum.width) / jnp.sqrt(dt)
    unresolved = ~(errors <= _TAIL_TOLERANCE * (1 - logs)) | ~jnp.isfinite(scores)
    message = _UNRESOLVED.replace("density", "quantile")
    return scores, [
        Fault(spectrum.atom > NEGLIGIBLE_ATOM, _HAS_ATOM, (row, spectrum.atom)),
        Fault(unresolved, message, (row, dz, dt, spectrum.width, smoothing)),
    ]


def _normal_quantile_above(log_tail: Array) -> Array:
    """The `g` that a standard normal exceeds with this log probability, even if that underflows."""
    deep = log_tail < -60
    far = jnp.where(deep, log_tail, -60)
    # From `tail = density(g) / g`, which is right to 1e-3 there.
    asymptotic = jnp.sqrt(
        -2 * far - jnp.log(-2 * far - jnp.log(-4 * math.pi * far)) - math.log(2 * math.pi)
    )
    return jnp.where(deep, asymptotic, -ndtri(jnp.exp(jnp.where(deep, -1, log_tail))))
