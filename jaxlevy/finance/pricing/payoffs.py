"""Options: what each keeps of a path, and what it pays."""

import abc
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import Real, as_count, as_float, as_scalar
from ..._core.faults import Fault
from ..._core.parameters import POSITIVE, Checked, parameter
from ..arguments import known_times, nonnegative_faults
from .smoothing import hinge, kernel_width, step

_BARRIERS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


class Marks(NamedTuple):
    """Logs of price over spot, one for each path."""

    first: Float[Array, " paths"]
    last: Float[Array, " paths"]
    # The average or the extreme.
    summary: Float[Array, " paths"]


class Summary(NamedTuple):
    """What an option keeps of the price at its dates. Options that keep the same share code."""

    # 1 for the maximum and -1 for the minimum.
    side: int = 0
    mean: bool = False
    include_spot: bool = False

    def of(self, path: Float[Array, " dates"]) -> Float[Array, ""]:
        if self.mean:
            path = jnp.pad(path, (int(self.include_spot), 0))
            return jax.nn.logsumexp(path) - math.log(len(path))
        return self.side * (self.side * path).max() if self.side else path[-1]

    def control(self, xs: Float[Array, " dates"]) -> Float[Array, ""]:
        """A mean of the martingale's gains that moves with the payoff."""
        return jnp.expm1(xs).mean() if self.mean else jnp.expm1(xs[-1])


def _as_maturity(value: Real) -> float:
    as_scalar(value, "maturity")
    return float(known_times(value, "maturity", nonnegative_faults))


def _as_flag(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"call and include_spot must be True or False, got {value!r}.")
    return bool(value)


def _static(converter: Any, **options: Any) -> Any:
    return eqx.field(static=True, converter=converter, **options)


def _dates_field() -> Any:
    return _static(lambda value: as_count(value, "dates"), kw_only=True)


def _monitoring_field() -> Any:
    return _static(lambda value: value if value is None else as_count(value, "dates"), kw_only=True)


def _extreme_width(dates: int | None, marks: Marks, distance: Array) -> Array:
    """The kernel's width for the extreme's density, at this distance in logs from the spot."""
    if dates is not None:
        # Near a level, the law of the extreme varies on the scale of one date's move.
        return kernel_width(marks.first)
    # In continuous time it is smooth, but ends at the spot, which the kernel must not reach.
    return jnp.minimum(kernel_width(marks.summary), lax.stop_gradient(abs(distance)) / 4 + 1e-6)


class AbstractOption(Checked):
    """An option that is settled at its maturity. An array of strikes is priced on shared paths."""

    strike: Real = parameter(POSITIVE, ndim=None, fixed=True)
    maturity: float = _static(_as_maturity)
    call: bool = _static(_as_flag, default=True, kw_only=True)

    @property
    def _sign(self) -> int:
        return 1 if self.call else -1

    @property
    def _side(self) -> int:
        """1 if the price's maximum counts, -1 if its minimum does, and otherwise 0."""
        return 0

    @property
    def _watched_side(self) -> int:
        """`_side`, if that extreme is taken in continuous time."""
        return self._side if getattr(self, "dates", 1) is None else 0

    def _dates(self) -> np.ndarray:
        count = getattr(self, "dates", 1) or 1
        return self.maturity * (np.arange(1, count + 1) / count)

    def _summary(self) -> Summary:
        return Summary(self._side)

    def _is_bounded(self) -> bool:
        return not self.call

    @abc.abstractmethod
    def _pay(self, spot: Array, marks: Marks) -> Float[Array, "... paths"]: ...


def _vanilla(sign: int, spot: Array, strike: Array, log_price: Array, width: Array) -> Array:
    gap = spot * jnp.expm1(log_price) + (spot - strike)[..., None]
    return hinge(sign * gap, sign * (log_price - jnp.log(strike / spot)[..., None]), width)


class European(AbstractOption):
    r"""An option on the price $S_T$ at its maturity. A call pays $\max(S_T - K, 0)$.

    Args:
        strike: $K > 0$. An array of strikes is priced on shared paths.
        maturity: $T \ge 0$, in years.
        call: With `False` it is the put, which pays $\max(K - S_T, 0)$.
    """

    def _pay(self, spot: Array, marks: Marks) -> Array:
        return _vanilla(self._sign, spot, self.strike, marks.last, kernel_width(marks.last))


class Digital(AbstractOption):
    """An option that pays 1 if the price at its maturity is above the strike.

    Args:
        strike: A positive number, or an array of them.
        maturity: In years, at least 0.
        call: With `False`, it pays if the price is below the strike.
    """

    def _is_bounded(self) -> bool:
        return True

    def _pay(self, spot: Array, marks: Marks) -> Array:
        above = marks.last - jnp.log(self.strike / spot)[..., None]
        return step(self._sign * above, kernel_width(marks.last))


class Asian(AbstractOption):
    r"""An option on the arithmetic mean $A$ of the price. A call pays $\max(A - K, 0)$.

    Args:
        strike: $K > 0$, or an array of strikes.
        maturity: In years, at least 0.
        call: With `False` it is the put, which pays $\max(K - A, 0)$.
        dates: The number of equally spaced times in the mean. The last is the maturity.
        include_spot: Whether today's price is one more term.
    """

    dates: int = _dates_field()
    include_spot: bool = _static(_as_flag, default=False, kw_only=True)

    def _summary(self) -> Summary:
        return Summary(mean=True, include_spot=self.include_spot)

    def _pay(self, spot: Array, marks: Marks) -> Array:
        return _vanilla(self._sign, spot, self.strike, marks.summary, kernel_width(marks.summary))


class Lookback(AbstractOption):
    """An option on the extreme of the price, today's included.

    A call pays `max(max S - strike, 0)` and a put `max(strike - min S, 0)`.

    Args:
        strike: A positive number, or an array of them. With `None` the strike floats: a call pays
            `S_T - min S` and a put `max S - S_T`.
        maturity: In years, at least 0.
        call: `False` for the put.
        dates: The number of equally spaced times at which the price is watched, of which the last
            is the maturity; or `None` for continuous time.
    """

    strike: Real | None = eqx.field(converter=lambda k: k if k is None else as_float(k, "strike"))
    dates: int | None = _monitoring_field()

    def domain_faults(self) -> list[Fault]:
        if self.strike is None:
            return []
        message = f"Lookback.strike must be {POSITIVE.text}, got {{:.7g}}."
        return [Fault(POSITIVE.excludes(self.strike, self), message, (self.strike,))]

    @property
    def _side(self) -> int:
        return -self._sign if self.strike is None else self._sign

    def _is_bounded(self) -> bool:
        return self.strike is not None and not self.call

    def _pay(self, spot: Array, marks: Marks) -> Array:
        side = self._side
        if self.strike is None:
            extreme = jnp.where(side * marks.summary > 0, marks.summary, 0)
            return side * spot * (jnp.expm1(extreme) - jnp.expm1(marks.last))
        # Today's price is an atom of the extreme, which a kernel must not see.
        certain = jnp.where(side * (spot - self.strike) > 0, spot - self.strike, 0)
        width = _extreme_width(self.dates, marks, jnp.log(self.strike / spot)[..., None])
        beyond = _vanilla(side, spot, self.strike + certain, marks.summary, width)
        return side * certain[..., None] + beyond


class Barrier(AbstractOption):
    """A European option that is knocked in or out, with no rebate.

    Args:
        strike: A positive number, or an array of them.
        maturity: In years, at least 0.
        call: `False` for the put.
        level: The barrier. It is hit if the price is at or past it, today or when it is watched.
        kind: `"up-and-out"`, `"up-and-in"`, `"down-and-out"` or `"down-and-in"`.
        dates: The number of equally spaced times at which the price is watched, of which the last
            is the maturity; or `None` for continuous time.
    """

    level: Real = parameter(POSITIVE, fixed=True, kw_only=True)
    kind: Literal["up-and-out", "up-and-in", "down-and-out", "down-and-in"] = eqx.field(
        static=True, kw_only=True
    )
    dates: int | None = _monitoring_field()

    def __check_init__(self) -> None:
        if self.kind not in _BARRIERS:
            raise ValueError(f"kind must be one of {_BARRIERS}, got {self.kind!r}.")

    @property
    def _side(self) -> int:
        return 1 if self.kind.startswith("up") else -1

    def _is_bounded(self) -> bool:
        return not self.call or self.kind == "up-and-out"

    def _pay(self, spot: Array, marks: Marks) -> Array:
        room = self._side * (jnp.log(self.level / spot) - marks.summary)
        missed = step(room, _extreme_width(self.dates, marks, jnp.log(self.level / spot)))
        missed = jnp.where(self._side * (self.level - spot) > 0, missed, 0)
        vanilla = _vanilla(self._sign, spot, self.strike, marks.last, kernel_width(marks.last))
        return vanilla * (missed if self.kind.endswith("out") else 1 - missed)
