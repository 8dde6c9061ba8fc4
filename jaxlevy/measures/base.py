"""What a Lévy measure is, and the sum of several."""

import abc
from collections.abc import Hashable, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from .._core.arrays import Real, as_float, as_scalar, cast, common_dtype
from .._core.faults import Fault, compiled
from .._core.parameters import Checked, checked_modules, parameter_faults
from .._core.special import LOG_ZERO
from .._core.staging import traced_identity
from .branches import Branches, join
from .cumulant import jump_cumulant
from .inversion import sample_sizes
from .quadrature import Moments, log_moments, moments, weighted

# Above this index a peak is blunt, and the two parts of `split_cumulant` would nearly cancel.
SHARP_INDEX = 0.8
# The same holds for a step with about this many jumps of a typical size.
MANY_JUMPS = 30.0


def unfused(side: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The identity, which keeps the compiler from fusing one side's product with the sum of both.

    That would skew a symmetric law by one rounding, and so put a steep slope on a sharp peak.
    """
    return jnp.where(jnp.isnan(side), jnp.nan, side)


class AbstractMeasure(Checked):
    r"""A Lévy measure: in a unit of time, $\nu(A)$ jumps with a size in $A$ are expected.

    Measures add with `+`. Their moments take scalars or arrays, work under `jit` and `vmap`, and
    are differentiable.

    The easy way to a new family is `AbstractDensity`. A direct subclass implements `branches`,
    and also `strip` unless its jumps have every exponential moment.

    Example:
        ```python
        import jaxlevy as jl

        nu = jl.Merton(rate=2.0, mean=0.0, std=0.1) + jl.Atoms(sizes=[-0.5], rates=[0.2])
        print(nu.tail_mass(0.4), nu.moment(2))  # 0.2001 and 0.07
        ```
    """

    finitely_many: ClassVar[bool] = False
    """True if the family has finitely many jumps, whatever its parameters."""

    continues_past_strip: ClassVar[bool] = False
    """True if `unchecked_cumulant` is analytic, and tame, off the real axis past `strip()`.

    Fourier inversion can then bend its contours, and needs far fewer nodes.
    """

    # Of a family with finitely many jumps, the fields that move their sizes and not their rate.
    _size_fields: ClassVar[tuple[str, ...]] = ()
    # Whether the family is known to have jumps of every size.
    _unbounded: ClassVar[bool] = False

    @abc.abstractmethod
    def branches(self) -> Branches:
        """The measure, in the form that the quadrature and the sampler read.

        Returns:
            Its pieces on each side of 0.
        """

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """The integral of $e^{s z} - 1 - s z$. Override it if it has a closed form.

        Where no mean exists, $s z$ is subtracted up to size 1 only.

        Args:
            s: A real or complex array inside `strip()`.

        Returns:
            An array of the same shape and type.
        """
        return jump_cumulant(self.branches(), s)

    def split_cumulant(
        self, s: Inexact[Array, "..."], t: Float[Array, ""]
    ) -> tuple[Inexact[Array, "..."], Float[Array, ""]]:
        """`unchecked_cumulant`, with a linear part taken out. Any split is valid.

        Jumps of finite variation give a short step a sharp peak, which their compensation moves
        at some speed. At high frequencies `speed * s` drowns the rest in rounding, so such a
        family computes the two apart.

        Args:
            s: A real or complex array inside `strip()`.
            t: The length of the shortest step.

        Returns:
            `(rest, speed)`, such that the cumulant is `rest + speed * s`.
        """
        return self.unchecked_cumulant(s), jnp.zeros_like(t)

    def closed_form_log_density(
        self,
        x: Float[Array, " points"],
        t: Float[Array, " points"],
        drift: Float[Array, ""],
        volatility: Float[Array, ""],
    ) -> Float[Array, " points"] | None:
        """The log density of `LevyProcess(self, drift, volatility)`, if the family has a formula.

        A family may override this, and `log_likelihood` then takes it on trust.

        Args:
            x: The values of the process.
            t: The time of each.
            drift: That of the process.
            volatility: That of the process.

        Returns:
            `None`, or an entry for each value. It is `inf` on an infinite peak. It is NaN where the
                formula does not hold, which leaves that point to Fourier inversion: use
                `jnp.where(holds, value, jnp.nan)` with a finite `value`.
        """
        return None

    def strip(self) -> tuple[Real, Real]:
        """Where the exponential moments exist.

        Returns:
            The least and the greatest real `s` at which `unchecked_cumulant` is finite.
        """
        return -jnp.inf, jnp.inf

    def faults(self) -> list[Fault]:
        """What can be wrong with the measure, other than a parameter outside its domain."""
        return []

    def fingerprint(self) -> Hashable:
        """What the user's code in the measure computes today. Compiled code is found by it."""
        if type(self).__module__.startswith("jaxlevy."):
            return None
        return traced_identity(_own_code, self, np.ones((), common_dtype(self)))

    def tail_mass(self, eps: Real) -> Float[Array, "..."]:
        r"""The rate of the jumps above a size, $F_\varepsilon = \nu(|z| > \varepsilon)$.

        Args:
            eps: Sizes that are at least 0. All share one table, so each adds little to the cost.

        Returns:
            An array with the shape of `eps`.
        """
        return _moments(self, 2, eps).tail_mass

    def moment(self, k: Real) -> Float[Array, "..."]:
        r"""The absolute moment $m_k = \int |z|^k \nu(dz)$.

        Args:
            k: Finite orders, which need not be whole.

        Returns:
            An array with the shape of `k`. It is infinite where the integral diverges.
        """
        return _moments(self, k, jnp.inf).small_moment

    def small_moment(self, k: Real, eps: Real) -> Float[Array, "..."]:
        r"""That of the small jumps, $m_{k,\varepsilon} = \int_{|z| \le \varepsilon} |z|^k \nu(dz)$.

        Args:
            k: Finite orders.
            eps: Sizes that are at least 0.

        Returns:
            An array with the shape to which the two broadcast.
        """
        return _moments(self, k, eps).small_moment

    def moment_ratio(self, eps: Real) -> Float[Array, "..."]:
        r"""The ratio $\delta_\varepsilon = m_{4,\varepsilon} / m_{2,\varepsilon}$ of the bound.

        Args:
            eps: Sizes that are at least 0.

        Returns:
            An array with the shape of `eps`. It is 0 where no jump is that small.
        """
        return _moments(self, 2, eps).moment_ratio

    def delta(self, eps: Real) -> Float[Array, "..."]:
        """Another name for `moment_ratio`.

        Args:
            eps: Sizes that are at least 0.

        Returns:
            An array with the shape of `eps`.
        """
        return self.moment_ratio(eps)

    def sample_jumps(
        self, key: PRNGKeyArray, eps: Real, shape: int | Sequence[int] = ()
    ) -> Float[Array, "..."]:
        """Independent sizes of the jumps above `eps`.

        Args:
            key: A JAX random key.
            eps: One size, above which the rate of jumps is positive and finite.
            shape: That of the result.

        Returns:
            The sizes. They have no derivative, since a sign is discrete; `increments` has one.
        """
        shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        return _sample_jumps(self, key, as_scalar(eps, "eps"), shape)

    def __add__(self, other: "AbstractMeasure") -> "Sum":
        if not isinstance(other, AbstractMeasure):
            return NotImplemented
        return Sum(self, other)


def _own_code(measure: AbstractMeasure, z: Float[Array, ""]) -> PyTree:
    """All that a direct subclass defines."""
    branches = measure.branches()
    shape = branches._replace(log_shape=branches.log_shape(z * branches.edges))
    inherited = type(measure).unchecked_cumulant is AbstractMeasure.unchecked_cumulant
    cumulant = None if inherited else measure.unchecked_cumulant(1j * z[None])
    return shape, measure.strip(), cumulant, measure.closed_form_log_density(z[None], z[None], z, z)


class Sum(AbstractMeasure):
    """The sum of measures, which `nu1 + nu2` builds.

    Args:
        *parts: One or more measures. They are kept in `parts`, with nested sums flattened.
    """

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

    def strip(self) -> tuple[Real, Real]:
        lows, highs = zip(*(part.strip() for part in self.parts), strict=True)
        return jnp.array(lows).max(), jnp.array(highs).min()


def model_faults(model: PyTree) -> list[Fault]:
    """Everything that can be wrong with the parameters and the measures in `model`."""
    faults = parameter_faults(model)
    for module in checked_modules(model):
        if isinstance(module, AbstractMeasure):
            faults += module.faults()
    return faults


def _cutoff_fault(eps: Array) -> Fault:
    return Fault(~(eps >= 0), "eps must be at least 0, got {:.7g}.", (eps,))


def _moments(measure: AbstractMeasure, k: Real, eps: Real) -> Moments:
    return _integrate(measure, as_float(k, "k"), as_float(eps, "eps"))


@compiled
def _integrate(measure: AbstractMeasure, k: Array, eps: Array) -> tuple[Moments, list[Fault]]:
    faults = [*model_faults(measure), _cutoff_fault(eps)]
    faults.append(Fault(~jnp.isfinite(k), "k must be finite, got {:.7g}.", (k,)))
    return moments(cast(measure, common_dtype(measure, eps)).branches(), k, eps), faults


@compiled
def _sample_jumps(
    measure: AbstractMeasure, key: PRNGKeyArray, eps: Array, shape: tuple[int, ...]
) -> tuple[Array, list[Fault]]:
    faults = [*model_faults(measure), _cutoff_fault(eps)]
    branches = cast(measure, common_dtype(measure, eps)).branches()
    sizes, fault = sample_sizes(branches, key, eps, shape)
    return sizes, [*faults, fault]
