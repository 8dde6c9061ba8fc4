"""What a Lévy measure is, and the quantities that every one of them gets from shared code."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from .._core.arrays import Real, as_float, as_scalar, cast, common_dtype
from .._core.derivatives import refuse_derivative
from .._core.faults import Fault, compiled
from .._core.parameters import Checked, checked_modules, parameter_faults
from .._core.special import LOG_ZERO, safe_log
from .._core.staging import traced_identity
from .branches import Branches, join
from .cumulant import jump_cumulant
from .inversion import expected_count, masses, size_table
from .quadrature import log_moments, log_moments_at_cutoff, log_total, weighted

# Above this index a peak is blunt, and the two parts of `split_cumulant` would nearly cancel.
SHARP_INDEX = 0.8
# The same holds for a step with about this many jumps of a typical size.
MANY_JUMPS = 30.0


def unfused(side: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The identity, which keeps the compiler from fusing one side's product with the sum of both.

    That would skew a symmetric law by one rounding, and so put a steep slope on a sharp peak.
    """
    return jnp.where(jnp.isnan(side), jnp.nan, side)


class _Quantities(NamedTuple):
    tail_mass: Float[Array, "..."]
    small_moment: Float[Array, "..."]
    moment_ratio: Float[Array, "..."]


class AbstractMeasure(Checked):
    """A Lévy measure ν: `ν(A)` is the expected number of jumps in `A` per unit of time.

    Measures add with `+`. The methods take scalars or arrays, work under `jit` and `vmap`, and are
    differentiable.

    The easy way to a new family is `AbstractDensity`. A direct subclass implements `branches`,
    and also `strip` unless its jumps have every exponential moment.
    """

    @property
    def finitely_many(self) -> bool:
        """True if the family has finitely many jumps, whatever its parameters."""
        return False

    @property
    def continues_past_strip(self) -> bool:
        """True if `unchecked_cumulant` is analytic, and tame, off the real axis past `strip()`.

        Fourier inversion can then bend its contours, and needs far fewer nodes.
        """
        return False

    @abc.abstractmethod
    def branches(self) -> Branches:
        """The measure, in the form that the quadrature and the sampler read."""

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """The integral of `exp(s z) - 1 - s z`, for real or complex `s` inside `strip()`.

        Where no mean exists, `s z` is subtracted up to size 1 only.
        """
        value = jump_cumulant(self.branches(), s.astype(jnp.promote_types(s.dtype, "complex64")))
        return value if jnp.iscomplexobj(s) else value.real

    def split_cumulant(
        self, s: Inexact[Array, "..."], t: Float[Array, ""]
    ) -> tuple[Inexact[Array, "..."], Float[Array, ""]]:
        """`(rest, speed)` such that `unchecked_cumulant(s)` is `rest + speed * s`.

        Jumps of finite variation give a short step a sharp peak, which their compensation moves
        at some speed. At high frequencies `speed * s` drowns the rest in rounding, so such a
        family computes the two apart. `t` is the shortest step. Any split is valid.
        """
        return self.unchecked_cumulant(s), jnp.zeros_like(t)

    def closed_form_log_density(
        self,
        x: Float[Array, " points"],
        t: Float[Array, " points"],
        drift: Float[Array, ""],
        volatility: Float[Array, ""],
    ) -> Float[Array, " points"] | None:
        """The log density at `x` of `LevyProcess(self, drift, volatility)` at time `t`, or `None`.

        A family may override this, and `log_likelihood` then takes it on trust. An entry is `inf`
        on an infinite peak. It is NaN where the formula does not hold, which leaves that point to
        Fourier inversion: use `jnp.where(holds, value, jnp.nan)` with a finite `value`.
        """
        return None

    def strip(self) -> tuple[Any, Any]:
        """The least and the greatest real `s` at which `unchecked_cumulant` is finite."""
        return -jnp.inf, jnp.inf

    def faults(self) -> list[Fault]:
        """What can be wrong with the measure, other than a parameter outside its domain."""
        return []

    def fingerprint(self) -> Hashable:
        """What the user's code in the measure computes today. Compiled code is found by it."""
        if type(self).__module__.startswith("jaxlevy."):
            return None
        return traced_identity(_own_code, self, np.ones((), common_dtype(self)))

    def _quantities(self, k: Real, eps: Real) -> _Quantities:
        return _integrate(self, as_float(k, "k"), as_float(eps, "eps"))

    def tail_mass(self, eps: Real) -> Float[Array, "..."]:
        """The rate of jumps with `abs(z) > eps`: F_ε in the paper."""
        return self._quantities(2, eps).tail_mass

    def moment(self, k: Real) -> Float[Array, "..."]:
        """The integral of `abs(z)**k`: m_k in the paper. It is infinite where it diverges."""
        return self._quantities(k, jnp.inf).small_moment

    def small_moment(self, k: Real, eps: Real) -> Float[Array, "..."]:
        """The integral of `abs(z)**k` over `abs(z) <= eps`: m_{k,ε} in the paper."""
        return self._quantities(k, eps).small_moment

    def moment_ratio(self, eps: Real) -> Float[Array, "..."]:
        """`small_moment(4, eps) / small_moment(2, eps)`, or 0 with no jumps that small: δ_ε."""
        return self._quantities(2, eps).moment_ratio

    def delta(self, eps: Real) -> Float[Array, "..."]:
        """Another name for `moment_ratio`."""
        return self.moment_ratio(eps)

    def sample_jumps(
        self, key: PRNGKeyArray, eps: Real, shape: int | Sequence[int] = ()
    ) -> Float[Array, "..."]:
        """Independent jumps from ν restricted to `abs(z) > eps`, normalised.

        These have no derivative, since the choice of sign is discrete; `increments` has one.
        """
        shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        return _sample_jumps(self, key, as_scalar(eps, "eps"), shape)

    def __add__(self, other: "AbstractMeasure") -> "Sum":
        if not isinstance(other, AbstractMeasure):
            return NotImplemented
        return Sum(self, other)


def _own_code(measure: AbstractMeasure, z: Float[Array, ""]) -> Any:
    """All that a direct subclass defines."""
    branches = measure.branches()
    shape = branches._replace(log_shape=branches.log_shape(z * branches.edges))
    inherited = type(measure).unchecked_cumulant is AbstractMeasure.unchecked_cumulant
    cumulant = None if inherited else measure.unchecked_cumulant(1j * z[None])
    return shape, measure.strip(), cumulant, measure.closed_form_log_density(z[None], z[None], z, z)


class Sum(AbstractMeasure):
    """The sum of measures, which `nu1 + nu2` builds. Its terms are in `parts`."""

    parts: tuple[AbstractMeasure, ...]

    def __init__(self, *parts: AbstractMeasure):
        if not parts or not all(isinstance(part, AbstractMeasure) for part in parts):
            raise TypeError(f"Sum takes one or more Lévy measures, got {parts!r}.")
        nested = (part.parts if isinstance(part, Sum) else (part,) for part in parts)
        self.parts = tuple(term for terms in nested for term in terms)

    @property
    def finitely_many(self) -> bool:
        return all(part.finitely_many for part in self.parts)

    @property
    def continues_past_strip(self) -> bool:
        return all(part.continues_past_strip for part in self.parts)

    def branches(self) -> Branches:
        return join([part.branches() for part in self.parts])

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        total = s * self._uncompensated_mean().astype(s.dtype)
        return sum((part.unchecked_cumulant(s) for part in self.parts), total)

    def split_cumulant(
        self, s: Inexact[Array, "..."], t: Float[Array, ""]
    ) -> tuple[Inexact[Array, "..."], Float[Array, ""]]:
        rests, speeds = zip(*(part.split_cumulant(s, t) for part in self.parts), strict=True)
        return sum(rests, jnp.zeros_like(s)), sum(speeds, self._uncompensated_mean())

    def _uncompensated_mean(self) -> Float[Array, ""]:
        """One part with no mean ends the compensation of every part's jumps above size 1."""
        means, has_mean = [], self.branches().has_mean
        for part in self.parts:
            branches = part.branches()
            [large] = log_moments(branches, (1, branches.coordinate(1.0), jnp.inf))
            large = jnp.where(branches.has_mean & ~has_mean, large, LOG_ZERO)
            means.append(jnp.sum(branches.sign * weighted(branches, large)))
        return jnp.stack(means).sum()

    def strip(self) -> tuple[Any, Any]:
        lows, highs = zip(*(part.strip() for part in self.parts), strict=True)
        return jnp.array(lows).max(), jnp.array(highs).min()


def model_faults(model: Any) -> list[Fault]:
    """Everything that can be wrong with the parameters and the measures in `model`."""
    faults = parameter_faults(model)
    for module in checked_modules(model):
        if isinstance(module, AbstractMeasure):
            faults += module.faults()
    return faults


def _cutoff_fault(eps: Array) -> Fault:
    return Fault(~(eps >= 0), "eps must be at least 0, got {:.7g}.", (eps,))


@compiled
def _integrate(measure: AbstractMeasure, k: Array, eps: Array) -> tuple[_Quantities, Any]:
    """All the quantities of (3) at once, so that they share one compilation."""
    faults = [*model_faults(measure), _cutoff_fault(eps)]
    faults.append(Fault(~jnp.isfinite(k), "k must be finite, got {:.7g}.", (k,)))
    branches = cast(measure, common_dtype(measure, eps)).branches()

    def evaluate(k: Array, eps: Array) -> tuple[Array, Array, Array]:
        x = branches.coordinate(eps)
        tail, small, *logs = log_moments_at_cutoff(branches, x, above=[0], below=[k, 4, 2])
        fourth, second = (log_total(branches, log) for log in logs)
        diverges, empty = fourth > -LOG_ZERO / 2, second < LOG_ZERO / 2
        ratio = jnp.exp(jnp.where(diverges | empty, LOG_ZERO, fourth - second))
        ratio = jnp.where(diverges, jnp.inf, ratio)
        return weighted(branches, tail).sum(), weighted(branches, small).sum(), ratio

    return _Quantities(*jnp.vectorize(evaluate)(k, eps)), faults


@compiled
def _sample_jumps(
    measure: AbstractMeasure, key: PRNGKeyArray, eps: Array, shape: tuple[int, ...]
) -> tuple[Array, Any]:
    faults = [*model_faults(measure), _cutoff_fault(eps)]
    branches = cast(measure, common_dtype(measure, eps)).branches()
    x = branches.coordinate(eps)
    large, small = log_moments(branches, (0, x, jnp.inf), (0, branches.edges[:, 0], x))
    log_rate_above = log_total(branches, large)
    message = "The rate of jumps above eps={:.7g} is {:.7g}. It must be positive and finite."
    faults.append(Fault(jnp.abs(log_rate_above) > 1e20, message, (eps, jnp.exp(log_rate_above))))
    log_rate = safe_log(branches.weight) - log_rate_above
    share, skipped = expected_count(log_rate, large), expected_count(log_rate, small)
    table, _ = size_table(branches, masses(branches, log_rate), share, skipped)
    branch_key, *rank_keys = jax.random.split(key, 3)
    branch = jax.random.choice(branch_key, len(share), shape, p=share).astype(jnp.int32)
    # A difference of two Gumbel variables is logistic, and reaches further than one uniform.
    left, right = (jax.random.gumbel(k, shape, share.dtype, mode="high") for k in rank_keys)
    sizes = (branches.sign * branches.scale)[branch] * jnp.exp(table(left - right, branch))
    remedy = "sample_jumps has no derivative. Differentiate increments or simulate instead."
    return refuse_derivative(sizes, remedy), faults
