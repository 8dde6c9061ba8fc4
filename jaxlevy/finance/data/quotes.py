"""Option quotes, and the checks that name a bad entry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Real

# Past these, a number is taken to be in other units.
HIGHEST_VOL, HIGHEST_MEDIAN_VOL, HIGHEST_RATE, _LONGEST_MATURITY = 5.0, 3.0, 1.0, 60.0
# Maturities this close, in relative terms, differ only by float32's rounding.
SAME_TIME = 1e-6


class Quotes(NamedTuple):
    """The implied volatilities of one underlying, with one array entry a quote.

    Attributes:
        spot: Today's price of the underlying.
        strikes: In the spot's units.
        maturities: In years.
        implied_vols: As fractions: 0.2 is 20%.
        rates: Continuously compounded zero rates to each maturity.
        dividends: Continuous dividend yields to each maturity.
    """

    spot: float
    strikes: np.ndarray
    maturities: np.ndarray
    implied_vols: np.ndarray
    rates: np.ndarray
    dividends: np.ndarray

    def log_strikes(self) -> np.ndarray:
        """How far each quote is from the money.

        Returns:
            The log of each strike over its forward.
        """
        return np.log(self.strikes / self.spot) - (self.rates - self.dividends) * self.maturities


def as_numbers(value: Real, name: str) -> np.ndarray:
    if getattr(getattr(value, "dtype", None), "kind", "f") in "mMc":
        raise TypeError(f"{name} must be real numbers, with times in years, got {value!r}.")
    try:
        return np.asarray(value, np.float64)
    except (TypeError, ValueError):
        for index, entry in enumerate(np.asarray(value, object).ravel()):
            try:
                float(entry)
            except (TypeError, ValueError):
                raise ValueError(f"{name}[{index}] must be a number, got {entry!r}.") from None
        raise


def distinct_times(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values of positive `times`, and each entry's place among them."""
    values, places = np.unique(times, return_inverse=True)
    is_new = np.diff(values, prepend=0) > SAME_TIME * values
    return values[is_new], (np.cumsum(is_new) - 1)[places].astype(np.int32)


def _by_index(name: str, index: int) -> str:
    return f"{name}[{index}]"


def as_quotes(given: Any, locate: Callable[[str, int], str] = _by_index) -> Quotes:
    """Check the fields of `Quotes`, given in order. `locate` names an entry for a message."""
    arrays = {name: as_numbers(v, name) for name, v in zip(Quotes._fields, given, strict=True)}
    vols = arrays["implied_vols"]
    if vols.ndim != 1 or not vols.size:
        raise ValueError(
            f"implied_vols must hold one entry a quote, got shape {vols.shape}. Flatten a grid, "
            "and its strikes and maturities, with numpy.meshgrid and ravel."
        )
    for name, array in arrays.items():
        if array.shape not in (vols.shape, ()) or (name == "strikes" and array.size != vols.size):
            raise ValueError(
                f"The lengths differ: {name} has shape {array.shape} and implied_vols has "
                f"{vols.size} entries. Give one entry a quote."
            )
    spot, strikes, maturities, vols, rates, dividends = columns = [
        np.broadcast_to(array, vols.shape).copy() for array in arrays.values()
    ]

    def refuse(name: str, bad: np.ndarray, rule: str, remedy: str) -> None:
        if bad.any():
            index = int(bad.argmax())
            entry = locate(name, index) if arrays[name].ndim else name
            value = columns[Quotes._fields.index(name)][index]
            got = "NaN" if np.isnan(value) else f"{value:.7g}"
            raise ValueError(f"{entry} must be {rule}, got {got}. {remedy}")

    for name, column in zip(arrays, columns, strict=True):
        refuse(name, ~np.isfinite(column), "finite", "Correct or drop that quote.")
        if name not in ("rates", "dividends"):
            refuse(name, column <= 0, "positive", "Correct or drop that quote.")
    percent = "It looks like percent: divide by 100."
    limit = HIGHEST_MEDIAN_VOL if np.median(vols) > HIGHEST_MEDIAN_VOL else HIGHEST_VOL
    refuse("implied_vols", vols > limit, "a fraction such as 0.2", percent)
    refuse("maturities", maturities > _LONGEST_MATURITY, "in years", "Divide days by 365.")
    same_spot = f"the first quote's, {spot[0]:.7g}"
    refuse("spot", ~np.isclose(spot, spot[0], 1e-6, 0), same_spot, "Fit one day at a time.")
    _, first, place = np.unique(distinct_times(maturities)[1], True, True)
    for name, column in (("rates", rates), ("dividends", dividends)):
        refuse(name, abs(column) > HIGHEST_RATE, "a fraction such as 0.03", percent)
        differs = abs(column - column[first][place]) > 1e-6
        refuse(name, differs, "that of the other quotes of its maturity", "Use one a maturity.")
    if np.min(abs(np.log(strikes / spot))) > np.log(10):
        units = f"in the units of the spot, {spot[0]:.7g}"
        refuse("strikes", strikes > 0, units, "Multiply a moneyness by the spot.")
    return Quotes(float(spot[0]), strikes, maturities, vols, rates, dividends)
