"""Interest rates and dividend yields by maturity."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import Real, as_float, is_traced, on_host
from .._core.faults import enforce, raise_known
from .._core.parameters import POSITIVE, Checked, Domain, parameter, parameter_faults
from .data.quotes import HIGHEST_RATE

RATE = Domain("a fraction such as 0.03, not percent", -HIGHEST_RATE, HIGHEST_RATE, True, True)


class Curve(Checked):
    """Interest rates or dividend yields by maturity. Call it with times for their zero rates.

    The forward rate is constant between two maturities, and the zero rate is constant outside
    them.

    Args:
        maturities: Positive, increasing times in years, of shape `(maturities,)`.
        rates: The continuously compounded zero rate to each, as a fraction from -1 to 1.
    """

    maturities: Real = parameter(POSITIVE, ndim=1, fixed=True, increasing=True)
    rates: Real = parameter(RATE, ndim=1, fixed=True)

    def __check_init__(self) -> None:
        if self.maturities.shape != self.rates.shape or not self.rates.size or not self.rates.ndim:
            raise ValueError(
                "Curve needs one rate for each of one or more maturities, got shapes "
                f"{self.maturities.shape} and {self.rates.shape}."
            )

    def __call__(self, t: Real) -> Float[Array, "..."]:
        inside = jnp.clip(as_float(t, "t"), self.maturities[0], self.maturities[-1])
        return jnp.interp(inside, self.maturities, self.maturities * self.rates) / inside


def rates_to(maturities: Real, rates: Curve | Real) -> Real:
    """A curve's zero rates to the maturities. Numbers are those already."""
    if not isinstance(rates, Curve):
        return rates
    checks = raise_known(parameter_faults(rates if is_traced(rates) else on_host(rates)))
    return enforce(rates(as_float(maturities, "maturities")), *checks)


def as_curve(value: Real, name: str) -> Curve:
    if isinstance(value, Curve):
        return value
    rate = as_float(value, name)
    if rate.shape != ():
        raise ValueError(
            f"{name} must be one number or a Curve(maturities, rates), got shape {rate.shape}."
        )
    return Curve(jnp.ones(1, rate.dtype), rate[None])
