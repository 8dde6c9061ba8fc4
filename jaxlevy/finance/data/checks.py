"""Warnings of quotes that cannot be what they were taken for."""

import numpy as np

from . import parity
from .cleaning import PLACEHOLDER_VOL, Cleaning
from .files.cells import Cells
from .files.names import letters
from .files.options import SHARES
from .quotes import Quotes, distinct_times

# A median volatility below this suggests a wrong unit, and so does this share off the file's own.
_LEAST_VOL, _VOL_DOUBT = 0.02, 0.15
_ADVICE = "Check the day, the spot, the dividends, and the units of maturities and quotes."


def _warn_of_exercise(cells: Cells, evidence: str) -> None:
    cells.report.doubt(
        f"The options look American: {cells.name} {evidence}. They are read as European, so early "
        "exercise biases the rates and forwards from parity, and raises volatilities. Pass rates= "
        "and dividends=, and keep to options out of the money."
    )


def is_european(chain: Cleaning, pairs: list[parity.Pairs]) -> bool:
    """False, with a warning, if the file says that its prices are American or parity shows it."""
    styles = {letters(cell)[:1] for cell in set(chain.cells.text("style"))}
    if chain.priced and "a" in styles:
        _warn_of_exercise(chain.cells, "says so")
    elif parity.shows_early_exercise(chain.maturities, pairs, chain.spot):
        _warn_of_exercise(chain.cells, "has calls and puts that bend away from put-call parity")
    else:
        return True
    return False


def check_payoffs(chain: Cleaning, rates: np.ndarray, forwards: np.ndarray) -> None:
    """Deep in the money, a European price passes below the payoff, and an American stays on it."""
    strikes, discounts = chain.options.strike, np.exp(-rates * chain.maturities)[chain.date]
    payoff = chain.sides * (chain.spot - strikes)
    carry = payoff - chain.sides * discounts * (forwards[chain.date] - strikes)
    margin = np.maximum((chain.high - chain.low) / 2, 3e-3 * chain.spot)
    deep = chain.alive & chain.priced & (payoff > 0) & (carry > margin)
    excess = (chain.middle - payoff)[deep] / carry[deep]
    # With both sides, parity has had its say, and one price may be on the payoff by chance.
    is_on = np.sum(abs(excess) < 0.05) > (np.ptp(chain.sides) > 0)
    if is_on and np.mean(excess < -0.05) <= 0.02:
        _warn_of_exercise(chain.cells, "prices those deep in the money at their payoff")


def check_prices(chain: Cleaning, kept: np.ndarray, vols: np.ndarray) -> None:
    """Hold the prices that are `kept` against their volatilities, and those against the file's."""
    cells, doubt = chain.cells, chain.report.doubt
    if (outside := np.sum(chain.dropped.get("outside its bounds", 0))) > max(len(kept) / 3, 2):
        doubt(f"{outside:,} prices of {cells.name} are outside their bounds. {_ADVICE}")
    if np.median(vols) < _LEAST_VOL:
        doubt(f"The volatilities of {cells.name} are only about {np.median(vols):.2g}. {_ADVICE}")
    if len(kept) > 4 and np.ptp(np.log(chain.middle[kept])) < min(np.ptp(np.log(vols)), 1.5):
        doubt(
            f"The prices of {cells.name} vary less than the volatilities that they give. If they "
            "are volatilities, head them as such, as in 'Bid (vol)' or 'IV'."
        )
    if "stated_vol" in cells:
        stated = cells.numbers_to_check("stated_vol", SHARES)[kept]
        known = stated > PLACEHOLDER_VOL
        ratio = np.median(stated[known] / vols[known]) if 2 * known.sum() > len(kept) else 1
        ratio = ratio / 100 if ratio > 10 else ratio
        if abs(np.log(ratio)) > _VOL_DOUBT:
            doubt(
                f"{cells.describe('stated_vol')} in {cells.name} is about {ratio:.3g} times the "
                f"volatility of the prices, which is used. {_ADVICE}"
            )


def check_surface(cells: Cells, quotes: Quotes) -> None:
    """One surface has one volatility at each point, and a variance that grows with the maturity."""
    (times, date), logs = distinct_times(quotes.maturities), quotes.log_strikes()
    remedy, highest = "Keep the rows of one underlying and one moment.", 0.0
    for place, time in enumerate(times):
        order = np.flatnonzero(date == place)[np.argsort(logs[date == place])]
        smile, vols = logs[order], quotes.implied_vols[order]
        is_doubled = (np.diff(smile) == 0) & (abs(np.diff(np.log(vols))) > 0.05)
        if is_doubled.any() and "side" not in cells:
            strike = quotes.strikes[order[is_doubled.argmax()]]
            text = f"has two unlike volatilities at a strike of {strike:.7g} and {time:.3g} years"
            return cells.report.doubt(f"{cells.name} {text}. {remedy}")
        if smile[0] <= 0 <= smile[-1]:
            variance = time * np.interp(0, smile, vols) ** 2
            if variance < 0.7 * highest:
                text = f"options at the money cost far less at {time:.3g} years than before"
                return cells.report.doubt(f"In {cells.name}, {text}. {remedy}")
            highest = max(highest, variance)
