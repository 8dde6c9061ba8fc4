"""Drivers: a Lévy process, and vectors of them."""

import abc
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, Float, Inexact

from ._core.arrays import Real, as_float, cast, common_dtype, on_host
from ._core.faults import Fault, compiled
from ._core.parameters import NONNEGATIVE, Checked, parameter
from ._core.special import safe_sqrt
from .measures.base import AbstractMeasure, model_faults
from .measures.quadrature import log_moments, weighted


class AbstractDriver(Checked):
    """The process `Z` in `dX = sigma dZ`: a linear image of independent Lévy processes."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of `Z_t`."""

    @abc.abstractmethod
    def components(self) -> tuple["LevyProcess", ...]:
        """The independent processes that the driver is made of."""

    @abc.abstractmethod
    def mix(self, values: Float[Array, "... components"]) -> Float[Array, "..."]:
        """The driver's value from those of its components."""

    @abc.abstractmethod
    def unmix(self, s: Inexact[Array, "..."]) -> Inexact[Array, "... components"]:
        """The transpose of `mix`."""

    @abc.abstractmethod
    def brownian_approximation(self) -> "AbstractDriver":
        """The Brownian motion with the same mean and variance, which must be finite.

        Returns:
            A driver of the same kind, with no jumps.
        """

    def exponent(self, u: Any) -> Complex[Array, "..."]:
        r"""The characteristic exponent $\psi$, for which $E e^{i u Z_t} = e^{t \psi(u)}$.

        Args:
            u: An array, which may be complex where that expectation exists. For a vector driver
                its last axis is the driver's.

        Returns:
            A complex array with the shape of `u`, less a vector driver's axis.
        """
        return _cumulant(self, 1j * _as_argument(u, "u"))

    def cumulant(self, s: Any) -> Inexact[Array, "..."]:
        r"""The cumulant $\log E e^{s Z_1}$. It is an error if that moment does not exist.

        Args:
            s: A real or complex array. For a vector driver its last axis is the driver's.

        Returns:
            An array with the type and the shape of `s`, less a vector driver's axis.
        """
        return _cumulant(self, _as_argument(s, "s"))


class LevyProcess(AbstractDriver):
    r"""A scalar Lévy process: a drift, a Brownian motion and compensated jumps.

    $$Z_t = a t + b B_t + \int_0^t \int z \tilde N(ds, dz)$$

    $\tilde N$ counts the jumps, less their expected number. So the drift is $E Z_1$, whatever the
    measure. Where no mean exists, only the jumps up to size 1 are compensated.

    Args:
        measure: The Lévy measure $\nu$, or `None` for no jumps.
        drift: $a$, any real number.
        volatility: $b \ge 0$.

    Example:
        ```python
        import jaxlevy as jl

        driver = jl.LevyProcess(jl.Merton(rate=2.0, mean=-0.1, std=0.1), volatility=0.2)
        print(driver.cumulant(1.0))  # 0.0387, so exp(Z_t - 0.0387 t) is a martingale
        ```
    """

    measure: AbstractMeasure | None = None
    drift: Real = parameter(default=0.0)
    volatility: Real = parameter(NONNEGATIVE, default=0.0)

    def __check_init__(self) -> None:
        if not isinstance(self.measure, AbstractMeasure | None):
            raise TypeError(
                f"measure must be a Lévy measure such as Merton, or None, got {self.measure!r}."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def components(self) -> tuple["LevyProcess", ...]:
        return (self,)

    def mix(self, values: Float[Array, "... 1"]) -> Float[Array, "..."]:
        return values[..., 0]

    def unmix(self, s: Inexact[Array, "..."]) -> Inexact[Array, "... 1"]:
        return s[..., None]

    def unchecked_cumulant(self, s: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """`cumulant` with no checks, for `s` inside `strip()`."""
        value = s * self.drift + (s * self.volatility) ** 2 / 2
        return value if self.measure is None else value + self.measure.unchecked_cumulant(s)

    def strip(self) -> tuple[Real, Real]:
        """The least and the greatest real `s` at which `cumulant` exists."""
        return (-jnp.inf, jnp.inf) if self.measure is None else self.measure.strip()

    def brownian_approximation(self) -> "LevyProcess":
        return LevyProcess(None, self.drift, _standard_deviation(self))


class Independent(AbstractDriver):
    """A vector of independent Lévy processes.

    Args:
        *drivers: One or more `LevyProcess` objects, which are kept in `drivers`. For `m` of them,
            the vector has the shape `(m,)`.
    """

    drivers: tuple[LevyProcess, ...]

    def __init__(self, *drivers: LevyProcess):
        if not drivers or not all(isinstance(driver, LevyProcess) for driver in drivers):
            kinds = [type(driver).__name__ for driver in drivers]
            raise TypeError(
                f"Independent takes one or more LevyProcess objects, got {kinds}. "
                "Wrap a measure in LevyProcess, and unpack a list with *."
            )
        self.drivers = drivers

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.drivers),)

    def components(self) -> tuple[LevyProcess, ...]:
        return self.drivers

    def mix(self, values: Float[Array, "... m"]) -> Float[Array, "... m"]:
        return values

    def unmix(self, s: Inexact[Array, "... m"]) -> Inexact[Array, "... m"]:
        return s

    def brownian_approximation(self) -> "Independent":
        return Independent(*(driver.brownian_approximation() for driver in self.drivers))


class CommonFactors(AbstractDriver):
    """The dependent vector `loadings @ factors`.

    A jump of factor `j` moves the whole vector, along column `j` of `loadings`.

    Args:
        loadings: A matrix of shape `(m, k)`. The vector has the shape `(m,)`.
        factors: An `Independent` of `k` processes.
    """

    loadings: Real = parameter(ndim=2)
    factors: Independent  # pyright: ignore[reportGeneralTypeIssues]

    def __check_init__(self) -> None:
        if not isinstance(self.factors, Independent):
            raise TypeError(f"factors must be Independent(...), got {type(self.factors).__name__}.")
        if self.loadings.ndim < 2 or self.loadings.shape[-1:] != self.factors.shape:
            raise ValueError(
                f"loadings must be a matrix with one column for each of the {self.factors.shape[0]}"
                f" factors, got shape {self.loadings.shape}."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loadings.shape[:1]

    def components(self) -> tuple[LevyProcess, ...]:
        return self.factors.drivers

    def mix(self, values: Float[Array, "... factors"]) -> Float[Array, "... m"]:
        return jnp.einsum("mf,...f->...m", self.loadings, values, precision="highest")

    def unmix(self, s: Inexact[Array, "... m"]) -> Inexact[Array, "... factors"]:
        return jnp.einsum("mf,...m->...f", self.loadings, s, precision="highest")

    def brownian_approximation(self) -> "CommonFactors":
        return CommonFactors(self.loadings, self.factors.brownian_approximation())


def standard_brownian(shape: tuple[int, ...], dtype: DTypeLike) -> AbstractDriver:
    """One standard Brownian motion, or a vector of independent ones."""
    return _standard_brownian(shape, jax.dtypes.canonicalize_dtype(dtype))


@functools.lru_cache(64)
def _standard_brownian(shape: tuple[int, ...], dtype: DTypeLike) -> AbstractDriver:
    brownian = LevyProcess(None, np.zeros((), dtype), np.ones((), dtype))
    # NumPy's arrays belong to no device, so they may be kept.
    return on_host(Independent(*[brownian] * shape[0]) if shape else brownian)


def count_components(drivers: Sequence[AbstractDriver]) -> int:
    return sum(len(driver.components()) for driver in drivers)


def mix_each(
    drivers: Sequence[AbstractDriver], components: Float[Array, " components"]
) -> tuple[Array, ...]:
    """The value of each driver, from those of all their components."""
    ends = itertools.accumulate((len(driver.components()) for driver in drivers), initial=0)
    spans = zip(drivers, itertools.pairwise(ends), strict=True)
    return tuple(driver.mix(components[start:end]) for driver, (start, end) in spans)


def as_driver(driver: object) -> AbstractDriver:
    if not isinstance(driver, AbstractDriver):
        raise TypeError(
            f"driver must be a LevyProcess, Independent or CommonFactors, got "
            f"{type(driver).__name__}. Wrap a measure as LevyProcess(measure)."
        )
    return driver


def _as_argument(value: Real, name: str) -> Inexact[Array, "..."]:
    is_complex = not isinstance(value, str) and jnp.iscomplexobj(jnp.asarray(value))
    return jnp.asarray(value) if is_complex else as_float(value, name)


@compiled
def _cumulant(driver: AbstractDriver, s: Inexact[Array, "..."]) -> tuple[Array, list[Fault]]:
    faults = model_faults(driver)
    if s.shape[s.ndim - len(driver.shape) :] != driver.shape:
        raise ValueError(f"The argument's shape must end in {driver.shape}, got {s.shape}.")
    dtype = common_dtype(driver, s.real)
    driver = cast(driver, dtype)
    s = s.astype(jnp.promote_types(dtype, "complex64") if jnp.iscomplexobj(s) else dtype)
    faults.append(Fault(~jnp.isfinite(s), "The argument must be finite, got {:.7g}.", (abs(s),)))
    message = (
        "The exponential moment E exp(s Z) does not exist, or cannot be computed, at s={:.7g}. "
        "Keep s between {:.7g} and {:.7g}, or make the measure's tails decay faster."
    )
    total, arguments = 0, jnp.moveaxis(driver.unmix(s), -1, 0)
    for process, s in zip(driver.components(), arguments, strict=True):
        low, high = process.strip()
        faults.append(Fault((s.real < low) | (s.real > high), message, (s.real, low, high)))
        total += process.unchecked_cumulant(s)
    return jnp.asarray(total), faults


@compiled
def _standard_deviation(process: LevyProcess) -> tuple[Array, list[Fault]]:
    faults = model_faults(process)
    process = cast(process, common_dtype(process))
    variance = process.volatility**2
    if process.measure is not None:
        branches = process.measure.branches()
        variance += weighted(branches, *log_moments(branches, (2, -jnp.inf, jnp.inf))).sum()
    message = (
        "The Brownian approximation needs a finite variance, and this measure's second moment is "
        "infinite. Temper or truncate its tails."
    )
    return safe_sqrt(variance), [*faults, Fault(jnp.isinf(variance), message)]
