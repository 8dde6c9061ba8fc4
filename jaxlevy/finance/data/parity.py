"""Forwards and discounts from put-call parity: `call - put = discount * (forward - strike)`."""

from typing import NamedTuple

import numpy as np

# The pairs nearest the money that are used. Further out, one side is stale or exercised early.
_MOST_PAIRS, _FORWARD_PAIRS = 60, 12
# A pair is left out if it is this many typical errors off the line.
_FAR = 4
# How far one maturity's rate is thought to lie from the others', before its own quotes are seen.
_RATE_SPREAD = 0.01
# A usual rate, and the range of premiums for early exercise in multiples of those at that rate.
_CARRY, _PREMIUMS = 0.03, (0.3, 10)
# In spreads: the least bend that counts, and the scatter at which prices are too stale to tell.
_LEAST_BEND, _MOST_SCATTER = 0.03, 15
# No currency has had a rate this low.
_LOWEST_RATE = -0.012
# The doubt in a price that has no spread, over the spot.
_LEAST_ERROR = 1e-4


class Pairs(NamedTuple):
    """One maturity's strikes that have both sides, from the money outwards."""

    strikes: np.ndarray
    # The call less the put, and the doubt in that.
    gaps: np.ndarray
    errors: np.ndarray
    puts: np.ndarray


def find_pairs(
    strikes: np.ndarray, sides: np.ndarray, prices: np.ndarray, spreads: np.ndarray
) -> Pairs:
    """From options of one maturity, no two of which are the same."""
    calls, puts = np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)
    both, call, put = np.intersect1d(strikes[calls], strikes[puts], return_indices=True)
    call, put = calls[call], puts[put]
    gaps, errors = prices[call] - prices[put], np.hypot(spreads[call], spreads[put]) / 2
    errors = np.maximum(errors, max(_median(errors) / 4, 1e-9 * _median(prices)))
    nearest = np.argsort(abs(gaps), kind="stable")
    return Pairs(both[nearest], gaps[nearest], errors[nearest], prices[put][nearest])


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) else 0.0


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _near(misses: np.ndarray) -> np.ndarray:
    """Which of these misses, each over its error, are not wild."""
    return abs(misses) <= max(_FAR * 1.5 * _median(abs(misses)), 1)


def fit_discount(pairs: Pairs) -> tuple[float, float]:
    """The line's slope and its standard error, by least squares near Siegel's robust line."""
    from scipy.stats import siegelslopes  # It takes half a second to import.

    strikes, gaps, errors = nearest = [values[:_MOST_PAIRS] for values in pairs[:3]]
    if len(strikes) < 2:
        return np.nan, np.inf
    slope, intercept = siegelslopes(gaps, strikes)
    near = _near((gaps - intercept - slope * strikes) / errors)
    strikes, gaps, errors = (values[near] for values in nearest)
    weights = errors**-2
    strikes, gaps = (v - np.average(v, weights=weights) for v in (strikes, gaps))
    spread = np.sum(weights * strikes**2)
    slope = np.sum(weights * strikes * gaps) / spread
    # With few pairs their scatter says little, and the spreads stand in for it.
    scatter = (np.sum(weights * (gaps - slope * strikes) ** 2) + 0.1) / (len(strikes) - 1)
    return -float(slope), float(np.sqrt(scatter / spread))


def own_rates(maturities: np.ndarray, pairs: list[Pairs]) -> tuple[np.ndarray, np.ndarray]:
    """The zero rate that each maturity shows, or NaN, and its standard error."""
    discounts, errors = np.array(list(map(fit_discount, pairs))).T
    rates = -np.log(np.where(discounts > 0, discounts, np.nan)) / maturities
    return rates, np.maximum(errors, 1e-12) / maturities


def fit_rates(maturities: np.ndarray, pairs: list[Pairs]) -> np.ndarray:
    """The zero rates. That of a short maturity is barely seen, so it leans on the others'."""
    rates, errors = own_rates(maturities, pairs)
    if np.isnan(rates).all():
        return rates
    rates, precisions = np.nan_to_num(rates), np.where(np.isnan(rates), 0, errors**-2)
    common = _weighted_median(rates, 1 / (1 / np.maximum(precisions, 1e-30) + _RATE_SPREAD**2))
    return (rates * precisions + common / _RATE_SPREAD**2) / (precisions + 1 / _RATE_SPREAD**2)


def fit_forward(pairs: Pairs, discount: float) -> tuple[float, float]:
    """The mean of what the pairs nearest the money give, but for wild ones, and their doubt."""
    strikes, gaps, errors, _ = (values[:_FORWARD_PAIRS] for values in pairs)
    if not len(strikes) or np.isnan(discount):
        return np.nan, np.nan
    forwards = strikes + gaps / discount
    misses = forwards - np.median(forwards)
    near = _near(misses / errors)
    doubt = max(_median(errors), _median(abs(misses)))
    return float(np.average(forwards[near], weights=errors[near] ** -2)), doubt


def _bends(pairs: Pairs, maturity: float, spot: float) -> np.ndarray:
    """What a line leaves of the gaps, and of the premiums of puts, calls and options on futures.

    Exercise gives up the other side's option and earns the carry, so a premium is about
    `carry**2 / (carry + other)`: nothing far out of the money, and the carry deep in it.
    """
    strikes, gaps, errors, puts = pairs
    calls, carry = puts + gaps, _CARRY * maturity
    premiums = [
        earned * abs(earned) / (abs(earned) + other)
        for earned, other in (
            (-carry * spot, calls),
            (carry * spot, puts),
            (carry * gaps, np.minimum(calls, puts) / 4),
        )
    ]
    columns = np.column_stack([np.ones(len(gaps)), strikes / spot, gaps, *premiums])
    columns /= np.maximum(errors, _LEAST_ERROR * spot)[:, None]

    def misses(rows: np.ndarray, basis: list[int]) -> np.ndarray:
        return rows[:, 2:] - rows[:, basis] @ np.linalg.lstsq(rows[:, basis], rows[:, 2:])[0]

    near = columns[_near(misses(columns, [0, 1, 3, 4])[:, 0])]
    # The errors of neighbouring strikes go together, so many pairs count for no more than a few.
    return misses(near, [0, 1]) * min(1, np.sqrt(_FORWARD_PAIRS / len(near)))


def shows_early_exercise(maturities: np.ndarray, pairs: list[Pairs], spot: float) -> bool:
    """Whether the gaps bend away from a line, as premiums for early exercise make them."""
    from scipy.special import stdtrit

    used = [(one, time) for one, time in zip(pairs, maturities, strict=True) if len(one.gaps) > 3]
    if not used:
        return False
    blocks = [_bends(one, time, spot) for one, time in used]
    freedom = max(sum(min(len(block), _FORWARD_PAIRS) - 2 for block in blocks) - 1, 1)
    gaps, *shapes = np.concatenate(blocks).T
    # Early exercise also takes the rate out of the slope, which leaves a negative yield or rate.
    longest, time = used[-1]
    (rate,), (error,) = own_rates(np.array([time]), [longest])
    growth = fit_forward(longest, 1.0)[0] / spot - 1
    is_likely = growth > (max(rate + 2 * error, 0) + 0.005) * time + 0.002
    if is_likely and rate + 4 * error < _LOWEST_RATE:
        return True
    for shape in shapes:
        length = max(np.linalg.norm(shape), 1e-15)
        size = shape @ gaps / length**2
        scatter = np.linalg.norm(gaps - size * shape) / np.sqrt(freedom)
        # One stale quote at an end would bend the line too, so a bend must show without it.
        bend = size * length - np.max(shape * gaps) / length * (0.5 if is_likely else 1)
        noise = stdtrit(freedom, 0.9 if is_likely else 0.999) * scatter
        is_premium = _PREMIUMS[0] < size < _PREMIUMS[1] and scatter < _MOST_SCATTER
        if is_premium and bend > max(noise, _LEAST_BEND):
            return True
    return False
