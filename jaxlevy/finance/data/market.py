"""Rates and forwards: what the arguments, the file and parity say, each held against the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import parity
from .files.cells import Cells
from .files.options import MONEY, SHARES, SPOT_DRIFT, Options
from .quotes import HIGHEST_RATE

# A rate or a yield above this is more likely in percent.
_HIGHEST_FRACTION = {"rate": 0.2, "dividend": 0.12}
# How far a sound rate lies from that of parity, and a sound forward, at once and for each year.
_RATE_DOUBT, _FORWARD_DOUBT, _CARRY_DOUBT = 0.008, 0.002, 0.003
_PARITY = "put-call parity"


class Market(NamedTuple):
    """One entry for each time, which is NaN if nothing gives it."""

    rates: np.ndarray
    yields: np.ndarray
    # "forward" if some rest on rates and yields alone, and then "rate" if the file gave those.
    unchecked: set[str]


class _Estimate(NamedTuple):
    """Rates or yields, and how far others may lie from them."""

    source: str
    values: np.ndarray
    margins: np.ndarray | float = 0.0

    def misses(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(abs(values - self.values) / self.margins)


def _first_known(estimates: list[_Estimate], count: int) -> tuple[np.ndarray, list[str]]:
    values, sources = np.full(count, np.nan), []
    for estimate in estimates:
        if (new := np.isnan(values) & ~np.isnan(estimate.values)).any():
            values = np.where(new, estimate.values, values)
            sources.append(estimate.source)
    return values, sources


class _Sources:
    """`gather` takes a column to one entry for each of `times`."""

    def __init__(
        self, cells: Cells, times: np.ndarray, gather: Callable[..., np.ndarray], blanks: bool
    ):
        self.cells, self.times, self.gather, self.blanks = cells, times, gather, blanks
        # Whether the file's rates turned out to be in percent.
        self.in_percent = False

    def stated(self, field: str, units: dict[str, float]) -> np.ndarray:
        return self.gather(self.cells.numbers(field, units, self.blanks))

    def fractions(self, field: str, spot: float, check: _Estimate | None) -> _Estimate:
        """A column of rates or dividends, in the unit that it states or that `check` bears out."""
        cells, unit = self.cells, self.cells.unit(field)
        values = self.stated(field, SHARES | ({"cash": 1.0} if field == "dividend" else {}))
        source, sizes = cells.describe(field), abs(values[np.isfinite(values)])
        if unit in SHARES or not sizes.any():
            return _Estimate(source, values)
        readings = {"a fraction": values, "percent": values / 100}
        if field == "dividend":
            readings["cash a year"] = values / spot
            readings["cash up to the expiry"] = values / spot / self.times
        # One wild entry among fractions is a fault, and does not show the unit.
        size = np.quantile(sizes[sizes > 0], 0.75, method="lower")
        is_large = size > _HIGHEST_FRACTION[field] / (1 + self.in_percent)
        likely = "percent" if is_large else "a fraction"
        likely = "cash a year" if unit == "cash" and field == "dividend" else likely
        misses = {how: check.misses(v).max() if check else 0 for how, v in readings.items()}
        closest = min(misses, key=lambda how: misses[how])
        how = closest if misses[closest] <= 1 < misses[likely] else likely
        is_confirmed = misses[how] <= 1 < misses["a fraction"] and likely != "a fraction"
        is_plain = size > HIGHEST_RATE and (field == "rate" or "yield" in source.casefold())
        text = f"{source} in {cells.name}, at about {size:.3g}, is read as {how}."
        if how != "a fraction" and (is_confirmed or is_plain):
            cells.report.infer(text)
        elif how != "a fraction":
            cells.report.doubt(
                f"{text} State its unit, as in a header '{field} (%)' or '{field} (fraction)', or "
                f"pass {field}s=."
            )
        self.in_percent = how == "percent"
        return _Estimate(source, readings[how])

    def compare(self, other: _Estimate, check: _Estimate, tell: Callable, used: str, remedy: str):
        """Warn if two estimates disagree. `tell` puts one entry into words."""
        misses = check.misses(other.values)
        if misses.max() > 1:
            at = int(misses.argmax())
            self.cells.report.doubt(
                f"At {self.times[at]:.3g} years in {self.cells.name}, {other.source} gives "
                f"{tell(other.values, at)}, and {check.source} gives {tell(check.values, at)}. "
                f"That of {used} is used. {remedy}"
            )


def _rates(
    sources: _Sources, given: np.ndarray | None, pairs: list[parity.Pairs], is_sound: bool
) -> tuple[np.ndarray, list[str]]:
    cells, times, check, estimates = sources.cells, sources.times, None, []
    if pairs and is_sound:
        seen, errors = parity.own_rates(times, pairs)
        margins = _RATE_DOUBT * (1 + (given is not None)) + 4 * errors + 5e-4 / times
        check = _Estimate(_PARITY, seen, margins)
    if given is not None:
        estimates.append(_Estimate("rates=", given))
    elif "rate" in cells:
        estimates.append(sources.fractions("rate", 1.0, check))
    if given is None and "discount" in cells:
        rates = -np.log(sources.stated("discount", SHARES)) / times
        estimates.append(_Estimate(cells.describe("discount"), rates, _RATE_DOUBT + 5e-4 / times))
    for other in ([check] if check and estimates else []) + estimates[1:]:
        remedy = "Check its unit and today=, and that the options are not American."
        first = estimates[0]
        sources.compare(first, other, lambda v, at: f"a rate of {v[at]:.3g}", first.source, remedy)
    if pairs:
        estimates.append(_Estimate(_PARITY, parity.fit_rates(times, pairs)))
    return _first_known(estimates, len(times))


def _stated_forwards(
    sources: _Sources, options: Options, has_parity: bool
) -> tuple[str, np.ndarray] | None:
    """A column of forwards, or of the underlying's price if each expiry has its own."""
    cells, doubt = sources.cells, sources.cells.report.doubt
    if "forward" in cells:
        if cells.column("forward").place is None and not has_parity and np.ptp(sources.times):
            doubt(
                f"The one forward in the title of {cells.name} is used for every expiry. Give "
                "each its own in a column."
            )
        return cells.describe("forward"), sources.stated("forward", MONEY)
    prices = sources.gather(options.underlying)
    known = prices[prices > 0]
    if not len(known) or np.ptp(known) < _FORWARD_DOUBT / 2 * options.spot:
        return None
    are_futures = np.ptp(known) > SPOT_DRIFT * known.min()
    text = (
        f"The underlying's price in {cells.name} differs by expiry, from {known.min():.7g} to "
        f"{known.max():.7g}, and is read as {'its forward' if are_futures else 'the spot'}."
    )
    if has_parity or (are_futures and np.ptp(np.sign(np.diff(known))) < 2):
        cells.report.note(text)
    else:
        doubt(
            f"{text} If it is each expiry's future, pass spot= and columns={{'forward': 'its "
            "header'}. Otherwise keep the rows of one underlying and one moment."
        )
    return ("the underlying's price by expiry", prices) if are_futures else None


def find_market(
    cells: Cells,
    options: Options,
    times: np.ndarray,
    gather: Callable[[np.ndarray], np.ndarray],
    pairs: list[parity.Pairs],
    given: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
    is_european: bool = True,
) -> Market:
    """Rates are as `given`, or the file's, or by parity. Forwards take parity before the file.

    `pairs` has an entry for each time, or is empty for a clean table, which has no blanks.
    """
    sources, spot = _Sources(cells, times, gather, bool(pairs)), options.spot
    rates, rate_sources = _rates(sources, given[0], pairs, is_european)
    if not rate_sources:
        lacks = "no two strikes with the prices of both a call and a put" if pairs else "no rates"
        raise ValueError(
            f"{cells.name} has {lacks}, from which to find the forward. Give it a column named "
            "rate, or pass rates=, and dividends= if there are any."
        )
    if pairs and np.any(abs(rates) > HIGHEST_RATE):
        raise ValueError(
            f"The rates of {cells.name} reach {np.nanmax(abs(rates)):.3g}, and must be fractions "
            "such as 0.03. Check that prices and strikes have one unit, or pass rates=."
        )

    def of_forwards(source: str, forwards: np.ndarray, errors: np.ndarray | float = 0) -> _Estimate:
        yields = rates - np.log(np.where(forwards > 0, forwards, np.nan) / spot) / times
        return _Estimate(source, yields, (_FORWARD_DOUBT + errors / spot) / times + _CARRY_DOUBT)

    def tell(yields: np.ndarray, at: int) -> str:
        return f"a forward of {spot * np.exp((rates[at] - yields[at]) * times[at]):.6g}"

    estimates, has_parity = [], any(len(one.strikes) for one in pairs)
    if has_parity:
        fits = np.array(list(map(parity.fit_forward, pairs, np.exp(-rates * times))))
        estimates.append(of_forwards(_PARITY, *fits.T))
    if stated := _stated_forwards(sources, options, has_parity):
        estimates.append(of_forwards(*stated))
    # Early exercise bends parity, which then checks nothing, and comes after all else.
    last = [estimates.pop(0)] if has_parity and not is_european else []
    check = next(iter(estimates), None)
    if given[1] is not None:
        estimates.insert(0, _Estimate("dividends=", given[1]))
    elif "dividend" in cells:
        estimates.append(sources.fractions("dividend", spot, check))
    for other in estimates:
        if check and other is not check:
            # A yield spreads over the year what is paid on a few days of it.
            lumps = 0 if np.any(other.margins) else np.minimum(abs(other.values) / 4, 0.01) / times
            wider = check._replace(margins=check.margins + lumps)
            used = next(e.source for e in estimates if e is other or e is check)
            remedy = "Check its unit, the spot, and that all rows are of one underlying."
            sources.compare(other, wider, tell, used, remedy)
    estimates = [*estimates, *last] or [
        _Estimate("the rates, with no dividends", np.zeros(len(times)))
    ]
    yields, yield_sources = _first_known(estimates, len(times))
    cells.report.note(
        f"The rates are from {', or else '.join(rate_sources)}, and the forwards from "
        f"{', or else '.join(yield_sources)}."
    )
    is_open = given[1] is None and (check is None or bool(np.isnan(check.values).any()))
    unchecked = {"forward", "rate"} if given[0] is None else {"forward"}
    return Market(rates, yields, unchecked if is_open else set())
