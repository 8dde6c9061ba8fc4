"""Fournier's scheme, and the baseline that drops the small jumps."""

import abc
import copy
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import Real, as_count, as_scalar
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault
from .._core.special import safe_sqrt
from ..grid import Spacing
from ..process import LevyProcess
from .band import fit_band
from .base import AbstractScheme
from .blocks import BLOCK_STEPS
from .jump_diffusion import JumpDiffusion
from .large_jumps import LargeJumps
from .splitting import split

# Past this, float32 cannot tell one rank from the next.
MOST_JUMPS_IN_A_BLOCK = 1e7
_HELD_CUTOFF = 'With gradient="score", there is no derivative in the cutoff. Hold it fixed.'


def _as_limit(max_jumps: object) -> int | None:
    return None if max_jumps is None else as_count(max_jumps, "max_jumps", minimum=0)


def _as_ramp(ramp: object) -> bool:
    if not isinstance(ramp, bool | np.bool_):
        raise TypeError(f"ramp must be True or False, got {ramp!r}.")
    return bool(ramp)


def _rounded_sums(jumps: LargeJumps, share: Array) -> Fault:
    """Equal jumps all round one way when they are added up. `share` is that of the longest step."""
    count, size = lax.stop_gradient((jumps.count * share, jumps.signed_scale))
    message = (
        "This cutoff needs {:.3g} jumps of about {:.7g} in one step, and rounding would spoil "
        "their sum. Take more steps, leave out the cutoff, or use float64."
    )
    whole = size == jnp.round(size)
    return Fault(~whole & (count * jnp.finfo(size.dtype).eps > 2**-7), message, (count, size))


class AbstractCutoffScheme(AbstractScheme):
    """A scheme that draws the jumps above a cutoff, and puts something in place of the rest."""

    cutoff: Float[Array, ""] | None
    max_jumps: int | None = eqx.field(static=True)
    ramp: bool = eqx.field(static=True)
    _scored: bool = eqx.field(static=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 have no `ramp`, and those of 0.2.0 no `_scored`.
        vars(self).update({"ramp": False, "_scored": False} | state)

    @property
    def is_scored(self) -> bool:
        return self._scored

    def scored(self) -> "AbstractCutoffScheme":
        if self.ramp:
            raise ValueError(
                'gradient="score" follows the plain paths in every pass, and the scheme has '
                "ramp=True. Leave out ramp."
            )
        scheme = copy.copy(self)
        vars(scheme).update(_scored=True, cutoff=refuse_derivative(self.cutoff, _HELD_CUTOFF))
        return scheme

    @abc.abstractmethod
    def gaussian_variance(self, small_variance: Array) -> Array:
        """What stands in for the small jumps."""

    def domain_faults(self) -> list[Fault]:
        if self.cutoff is None:
            return []
        message = "cutoff must be finite and at least 0, got {:.7g}."
        return [Fault(~((self.cutoff >= 0) & (self.cutoff < jnp.inf)), message, (self.cutoff,))]

    @property
    def jump_limit(self) -> int | None:
        return self.max_jumps

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[JumpDiffusion, list[Fault]]:
        horizon, steps, relative = spacing.horizon, spacing.steps, spacing.relative
        mean, variance = process.drift * horizon, process.volatility**2 * horizon
        jumps, faults = None, []
        if process.measure is not None:
            parts = split(process, spacing, self.cutoff, ramp=self.ramp, scored=self._scored)
            mean -= parts.compensator
            variance += self.gaussian_variance(parts.small_variance)
            longest = 1 if relative is None else relative.max()
            block_share = jnp.minimum(BLOCK_STEPS * longest / lax.stop_gradient(steps), 1)
            absurd = parts.expected_jumps * block_share > MOST_JUMPS_IN_A_BLOCK
            message = (
                "This cutoff needs about {:.3g} large jumps on each path, too many to draw. Raise "
                "the cutoff, or use the default scheme."
            )
            faults = [Fault(absurd, message, (parts.expected_jumps,))]
            if self.cutoff is not None and process.measure.finitely_many:
                faults.append(_rounded_sums(parts.jumps, longest / steps))
            # Under `jit` the fault is raised last, so the work must not start.
            feasible = ~absurd & (parts.jumps.reach < jnp.inf) & (block_share > 0)
            reach = jnp.where(feasible, parts.jumps.reach, 0)
            jumps = eqx.tree_at(lambda jumps: jumps.reach, parts.jumps, reach)
            if not process.measure.finitely_many:
                end = jnp.minimum(jumps.ramp_start, reach)
                band = fit_band(jumps.log_size, end)
                jumps = dataclasses.replace(jumps, band=band)
        law = JumpDiffusion(mean / steps, safe_sqrt(variance / steps), jumps)
        return law, faults


class GaussianSmallJumps(AbstractCutoffScheme):
    r"""Jumps above the cutoff are exact, and the rest become a Gaussian. The default scheme.

    For a step of length $h$, with a standard normal $G$ and the jumps $Y_j$ above the cutoff,

    $$\Delta = h \left(a - \int_{|z| > \varepsilon} z \nu(dz)\right) +
    \sqrt{h (b^2 + m_{2,\varepsilon})} G + \sum_j Y_j$$

    Here $a$ and $b$ are the driver's drift and volatility, and $m_{2,\varepsilon}$ is the variance
    of the small jumps, `measure.small_moment(2, cutoff)`.

    Args:
        cutoff: The size $\varepsilon \ge 0$. With `None` it is derived, for each side of the
            measure, from the measure, the horizon and the steps.
        max_jumps: A limit on the large jumps of one path, past which the path has failed. It is
            never needed: a path draws as many as it has.
        ramp: Whether every pass draws the jumps as a differentiated one does. Set it if a value
            and its derivative come from separate passes; the manual's page on gradients says why.
    """

    def __init__(
        self, cutoff: Real | None = None, max_jumps: int | None = None, *, ramp: bool = False
    ):
        self.cutoff = None if cutoff is None else as_scalar(cutoff, "cutoff")
        self.max_jumps, self.ramp, self._scored = _as_limit(max_jumps), _as_ramp(ramp), False

    def gaussian_variance(self, small_variance: Array) -> Array:
        return small_variance


class DropSmallJumps(AbstractCutoffScheme):
    """Jumps above the cutoff are exact, and the compensated rest are left out.

    This is the baseline that Fournier's scheme improves on. Its variance falls short by
    `measure.small_moment(2, cutoff)` in a unit of time.

    Args:
        cutoff: The size that a jump must exceed, at least 0.
        max_jumps: An optional limit on the large jumps of one path.
        ramp: Whether every pass draws the jumps as a differentiated one does.
    """

    def __init__(self, cutoff: Real, max_jumps: int | None = None, *, ramp: bool = False):
        self.cutoff = as_scalar(cutoff, "cutoff")
        self.max_jumps, self.ramp, self._scored = _as_limit(max_jumps), _as_ramp(ramp), False

    def gaussian_variance(self, small_variance: Array) -> Array:
        return jnp.zeros_like(small_variance)
