"""From all the options of a file to one sound volatility for each strike and maturity."""

import jax
import numpy as np

from ..._core.arrays import as_float
from ..black import implied_spread
from ..curve import Curve, as_curve
from . import parity
from .files.layouts import QUOTE_KINDS
from .files.options import Options
from .quotes import HIGHEST_RATE, HIGHEST_VOL, distinct_times

# Vendors write volatilities up to this where they have none.
_PLACEHOLDER_VOL = 1.1e-3
# The share of the evidence that settles what a file leaves unsaid.
_CONVINCING = 0.85
# In cash, some option near the money is worth more than this share of the spot.
_LEAST_PRICE = 3e-4
_implied_spread = jax.jit(implied_spread)


class Cleaning:
    """The options that are still `alive`, and the rows of the others by reason.

    `low` and `high` are the ends of each spread, or equal if the file has none. They are prices, or
    else volatilities.
    """

    def __init__(self, options: Options, spot: float, name: str, matrix: str | None):
        self.options, self.spot, self.name = options, spot, name
        self.alive, self.sides = np.ones(len(options.rows), bool), options.side.copy()
        self.dropped: dict[str, np.ndarray] = {}
        self.notes: list[str] = []
        self.drop("expired", ~(options.maturity > 0))
        self.maturities, self.date = distinct_times(np.where(self.alive, options.maturity, 1e9))
        self.maturities = self.maturities[: self.date[self.alive].max(initial=-1) + 1]
        self.date = np.where(self.alive, self.date, 0)
        self._choose_values(matrix)

    def drop(self, reason: str, bad: np.ndarray) -> None:
        if (new := self.alive & bad).any():
            self.dropped[reason] = self.dropped.get(reason, False) | new
            self.alive &= ~new
        if not self.alive.any():
            counts = ", ".join(f"{flags.sum():,} {name}" for name, flags in self.dropped.items())
            raise ValueError(
                f"{self.name} has no usable quote: {counts}. Check spot and today. To use the last "
                "prices in place of bids and asks, pass columns={'bid': None}."
            )

    def _choose_values(self, matrix: str | None) -> None:
        values = dict(self.options.values)
        if "value" in values:
            kind = matrix or self._kind_of_matrix(values["value"])
            values["implied_vol" if kind == "implied_vol" else "price"] = values["value"]
            self.sides[:] = {"call": 1, "put": -1}.get(kind, 0)
            self.notes += [f"The matrix is read as matrix={kind!r}."] * (matrix is None)
        fields = next((fields for fields in QUOTE_KINDS if all(f in values for f in fields)), None)
        if fields is None:
            raise ValueError(
                f"{self.name} has only one of a bid and an ask. Name the other, or a price, as in "
                "columns={'ask': 'its header'}."
            )
        self.priced, self.has_spread = fields in QUOTE_KINDS[:2], len(fields) == 2
        low, high = values[fields[0]], values[fields[-1]]
        self.drop("no bid" if self.has_spread else "no price", ~(low > 0))
        self.drop("no ask", ~(high > 0))
        self.drop("crossed", low > high)
        if not self.priced and np.median(low[self.alive]) > HIGHEST_VOL:
            self.notes.append("The volatilities are read as percent.")
            low, high = low / 100, high / 100
        self.low, self.high = low, high

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def _side_by_slope(self, prices: np.ndarray, among: np.ndarray) -> int:
        """1 if these prices fall with the strike, as calls do, -1 if they rise, and otherwise 0."""
        rows = np.flatnonzero(among & self.alive)
        rows = rows[np.lexsort((self.options.strike[rows], self.date[rows]))]
        moves = np.sign(np.diff(prices[rows]))[np.diff(self.date[rows]) == 0]
        falling = np.mean(moves[moves != 0] < 0) if moves.any() else 0.5
        return int(falling > _CONVINCING) - int(1 - falling > _CONVINCING)

    def _kind_of_matrix(self, values: np.ndarray) -> str:
        side, alive = self._side_by_slope(values, self.alive), values[self.alive]
        # Prices move with the strike about as their payoff does, and volatilities far less.
        payoff = side * (self.spot - self.options.strike[self.alive])
        could_be_prices = side and np.mean(alive > 0.8 * payoff) > _CONVINCING
        could_be_vols = alive.max() < min(5 * alive.min(), 100 * HIGHEST_VOL)
        if could_be_prices and not could_be_vols:
            return "call" if side > 0 else "put"
        if could_be_vols and not could_be_prices:
            return "implied_vol"
        raise ValueError(
            f"The entries of {self.name} do not show what they are. Pass matrix='call' or "
            "matrix='put' for prices, or matrix='implied_vol'."
        )

    def settle_sides(self) -> None:
        for block in np.unique(self.options.block) if self.priced else ():
            unknown = (self.options.block == block) & (self.sides == 0)
            if not (unknown & self.alive).any():
                continue
            if not (side := self._side_by_slope(self.middle, unknown)):
                raise ValueError(
                    f"{self.name} does not say which options are calls and which are puts. Name "
                    "that column, as in columns={'side': 'its header'}, or one side's prices, as "
                    "in columns={'call_price': 'its header'}."
                )
            self.sides[unknown] = side

    def drop_doubles(self) -> None:
        """Two roots on one date settle at different hours, so the one with more quotes is kept."""
        roots = np.unique(self.options.root, return_inverse=True)[1]
        counts = np.zeros((len(self.maturities), roots.max() + 1))
        np.add.at(counts, (self.date, roots), self.alive)
        self.drop("doubled", roots != counts.argmax(axis=1)[self.date])
        # Of an option that is still listed twice, the tighter quote is kept.
        keys = np.column_stack([self.date, self.options.strike, self.sides])
        spreads = (self.high - self.low)[self.alive]
        order = np.flatnonzero(self.alive)[np.argsort(spreads, kind="stable")]
        firsts = order[np.unique(keys[order], axis=0, return_index=True)[1]]
        self.drop("doubled", ~np.isin(np.arange(len(keys)), firsts))

    def _pairs(self) -> list[parity.Pairs]:
        columns = self.options.strike, self.sides, self.middle, self.high - self.low
        usable = self.alive & self.priced
        groups = (usable & (self.date == date) for date in range(len(self.maturities)))
        return [parity.find_pairs(*(column[group] for column in columns)) for group in groups]

    def _by_maturity(
        self, field: str, given: Curve | float | None = None, name: str = ""
    ) -> np.ndarray | None:
        """An argument's value at each maturity, or else the median of the file's column."""
        if given is not None:
            return np.asarray(as_curve(given, name)(self.maturities), float).round(8)
        if (column := self.options.values.get(field)) is None:
            return None
        known = self.alive & np.isfinite(column)
        groups = (column[known & (self.date == date)] for date in range(len(self.maturities)))
        return np.array([np.median(group) if len(group) else np.nan for group in groups])

    def _in_cash(self) -> list[parity.Pairs]:
        """The pairs, after prices that are quoted in units of the underlying are converted."""
        pairs = self._pairs()
        slopes = [parity.fit_discount(one)[0] for one in pairs if len(one.strikes) > 1]
        if slopes:
            in_coins = self.spot > 4 and 0.5 < np.median(slopes) * self.spot < 2
        else:
            near = self.high[self.alive & (abs(self.options.strike / self.spot - 1) < 0.1)]
            is_tiny = len(near) and near.max() < _LEAST_PRICE * self.spot
            in_coins = self.priced and is_tiny and self.high[self.alive].max() < 2
        if not in_coins:
            return pairs
        self.notes.append("The prices are read as in units of the underlying.")
        spots = np.nan_to_num(self.options.values.get("spot", self.spot), nan=self.spot)
        self.low, self.high = self.low * spots, self.high * spots
        return self._pairs()

    def find_market(
        self, rates: Curve | float | None, dividends: Curve | float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each maturity's rate and forward: as given, or else by parity and from the file."""
        times, pairs = self.maturities, self._in_cash()
        stated = self._by_maturity("rate", rates, "rates")
        yields = self._by_maturity("dividend", dividends, "dividends")
        forwards = self._by_maturity("forward") if dividends is None else None
        zero = parity.fit_rates(times, pairs) if stated is None else stated
        if zero is None:
            raise ValueError(
                f"{self.name} has no two strikes with the prices of both a call and a put, from "
                "which to find the forward. Pass rates=, and dividends= if there are any."
            )
        if np.any(abs(zero) > HIGHEST_RATE):
            raise ValueError(
                f"The rates of {self.name} reach {np.nanmax(abs(zero)):.3g}, and must be fractions "
                "such as 0.03. Check that prices and strikes have one unit, or pass rates=."
            )
        # A column may hold cash dividends, so parity comes before it.
        if dividends is None and any(len(one.strikes) for one in pairs):
            discounts = np.exp(-zero * times)
            forwards = np.array(list(map(parity.fit_forward, pairs, discounts)))
        elif forwards is None:
            forwards = self.spot * np.exp((zero - (0 if yields is None else yields)) * times)
        self.drop("no forward", ~((forwards > 0) & np.isfinite(zero))[self.date])
        return zero, forwards

    def volatilities(self, rates: np.ndarray, forwards: np.ndarray) -> np.ndarray:
        """Rows of the low, the middle and the high volatility of each option."""
        quoted = np.stack([self.low, self.middle, self.high])
        if self.priced:
            strike = self.options.strike
            time = self.maturities[self.date]
            forward = forwards[self.date]
            intrinsic = np.maximum(self.sides * (forward - strike), 0)
            time_value = quoted * np.exp(rates[self.date] * time) - intrinsic
            share = time_value / np.minimum(forward, strike)
            inside = self.alive & (share > 0) & (share < 1)
            distance = np.where(inside, abs(np.log(strike / abs(forward))), 0)
            logs = as_float(np.log(np.where(inside, share, 0.5)), "prices")
            spreads = np.asarray(_implied_spread(as_float(distance, "strikes"), logs), float)
            quoted = np.where(inside, spreads / np.sqrt(time), np.where(share < 1, 0, np.inf))
        return quoted

    def keep_out_of_the_money(self, forwards: np.ndarray, vols: np.ndarray) -> np.ndarray:
        """The options to keep, by maturity and strike.

        One in the money stands in only where the file does not list the other side.
        """
        strike = self.options.strike
        in_the_money = self.sides == np.where(strike < forwards[self.date], 1, -1)
        listed = ~in_the_money & (self.options.maturity > 0)
        keys = self.date + 1j * strike
        self.alive &= ~(in_the_money & np.isin(keys, keys[listed]))
        sound = (vols[1] > _PLACEHOLDER_VOL) & (vols[1] <= HIGHEST_VOL) & np.isfinite(vols[2])
        self.drop("outside its bounds", ~sound)
        kept = np.flatnonzero(self.alive)
        return kept[np.lexsort((strike[kept], self.date[kept]))]
