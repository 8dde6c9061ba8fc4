"""From all the options of a file to one sound volatility for each strike and maturity."""

import jax
import numpy as np

from ..._core.arrays import as_float
from ..black import implied_spread
from . import parity
from .files.cells import Cells
from .files.layouts import QUOTE_KINDS
from .files.options import MONEY, SHARES, Options, read_sides
from .files.report import listed
from .quotes import HIGHEST_MEDIAN_VOL, HIGHEST_VOL, distinct_times

# Vendors write volatilities up to this where they have none.
PLACEHOLDER_VOL = 1.1e-3
# The share of the evidence that settles what a file leaves unsaid.
_CONVINCING = 0.85
# In cash, some option near the money is worth more than this share of the spot.
_LEAST_PRICE = 3e-4
_implied_spread = jax.jit(implied_spread)
# A price may be in cash, or in a unit that is converted once the spot is known.
_PRICE_UNITS = MONEY | SHARES | {"coins": 1.0}
_VOL_UNITS = SHARES | {"cash": 1.0}


def read_vols(cells: Cells, fields: tuple[str, ...], blanks: bool = True) -> list[np.ndarray]:
    """The volatilities of these fields, as fractions."""
    columns = [cells.numbers(field, _VOL_UNITS, blanks) for field in fields]
    known = columns[0][columns[0] > PLACEHOLDER_VOL]
    if cells.unit(fields[0]) == "%" and len(known) and np.median(known) < 0.01:
        cells.report.doubt(
            f"{cells.describe(fields[0])} in {cells.name} is read as percent, which gives "
            f"volatilities of about {np.median(known):.2g}. If they are fractions, remove the unit."
        )
    if cells.unit(fields[0]) in SHARES or not len(known) or np.median(known) <= HIGHEST_MEDIAN_VOL:
        return columns
    cells.report.infer(f"The volatilities of {cells.name} are read as percent.")
    return [column / 100 for column in columns]


class Cleaning:
    """The options that are still `alive`, and the rows of the others by reason.

    `low` and `high` are the ends of each spread, or equal if the file has none. They are prices, or
    else volatilities.
    """

    def __init__(self, cells: Cells, options: Options, matrix: str | None):
        self.cells, self.options, self.report = cells, options, cells.report
        self.spot, self.name = options.spot, cells.name
        self.alive, self.sides = np.ones(len(cells.rows), bool), read_sides(cells)
        self.dropped: dict[str, np.ndarray] = {}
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
        cells = self.cells
        fields = next((k for k in (("value",), *QUOTE_KINDS) if all(f in cells for f in k)), None)
        if fields is None:
            raise ValueError(
                f"{self.name} has only one of a bid and an ask. Name the other, or a price, as in "
                "columns={'ask': 'its header'}."
            )
        self.fields, self.has_spread = fields, len(fields) == 2
        self.priced = fields not in QUOTE_KINDS[2:]
        if self.priced:
            values = [cells.numbers(field, _PRICE_UNITS) for field in fields]
            if fields == ("value",):
                kind = matrix or self._kind_of_matrix(values[0])
                self.priced = kind != "implied_vol"
                self.sides[:] = {"call": 1, "put": -1}.get(kind, 0)
                self.report.note(f"The matrix is read as matrix={kind!r}.")
            elif not cells.column(fields[0]).chosen and self._are_vols(np.mean(values, axis=0)):
                self.priced = False
                self.report.doubt(
                    f"The entries under {cells.describe(fields[0])} in {self.name} do not move "
                    "with the strike as prices do, and are read as volatilities. Head them as in "
                    f"'Bid (vol)', or pass columns={{{fields[0]!r}: 'its header'}} for prices."
                )
        values = values if self.priced else read_vols(cells, fields)
        self.low, self.high = values[0], values[-1]
        self.drop("no bid" if self.has_spread else "no price", ~(self.low > 0))
        self.drop("no ask", ~(self.high > 0))
        self.drop("crossed", self.low > self.high)

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def _moves(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The sign of each change in `values` from one strike of a maturity to the next."""
        rows = np.flatnonzero(among & self.alive & (values > 0))
        rows = rows[np.lexsort((self.options.strike[rows], self.date[rows]))]
        is_next = (np.diff(self.date[rows]) == 0) & (np.diff(self.options.strike[rows]) > 0)
        return np.sign(np.diff(values[rows]))[is_next]

    def _side_by_slope(self, prices: np.ndarray, among: np.ndarray) -> int:
        """1 if these prices fall with the strike, as calls do, -1 if they rise, and otherwise 0."""
        moves = self._moves(prices, among)
        falling = np.mean(moves[moves != 0] < 0) if moves.any() else 0.5
        return int(falling > _CONVINCING) - int(1 - falling > _CONVINCING)

    def _are_vols(self, values: np.ndarray) -> bool:
        """Whether these are as alike as volatilities, and cannot be prices."""
        known, strikes = self.alive & (values > 0) & np.isfinite(values), self.options.strike
        if known.sum() < 4 or values[known].max() > min(8 * values[known].min(), 100 * HIGHEST_VOL):
            return False
        if not self.sides.any():
            # With no sides, the prices of calls and puts may be mixed, or all out of the money.
            return values[known].max() < 1.5 * values[known].min() and not any(
                self._side_by_slope(values, self.cells.block == block) for block in (0, 1)
            )
        right = [self._moves(values, self.sides == side) == -side for side in (1, -1)]
        payoff = self.sides * (self.spot - strikes)
        deep = known & (payoff > 0.03 * self.spot)
        is_too_low = deep.any() and np.mean(values[deep] < 0.5 * payoff[deep]) > 0.5
        is_cash = values[known].min() > 2 and not self.cells.unit(self.fields[0])
        return any(len(r) > 2 and r.mean() < 0.6 for r in right) or bool(is_too_low and is_cash)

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
        for block in np.unique(self.cells.block) if self.priced else ():
            unknown = (self.cells.block == block) & (self.sides == 0)
            if not (unknown & self.alive).any():
                continue
            if not (side := self._side_by_slope(self.middle, unknown)):
                raise ValueError(
                    f"{self.name} does not say which options are calls and which are puts. Name "
                    "that column, as in columns={'side': 'its header'}, or one side's prices, as "
                    "in columns={'call_price': 'its header'}."
                )
            self.sides[unknown] = side
            self.report.note(
                f"Prices that {'fall' if side > 0 else 'rise'} with the strike are read as "
                f"{'calls' if side > 0 else 'puts'}."
            )

    def drop_doubles(self) -> None:
        """Two roots on one date settle at different hours, so the one with more quotes is kept."""
        roots = np.unique(self.options.root, return_inverse=True)[1]
        counts = np.zeros((len(self.maturities), roots.max() + 1))
        np.add.at(counts, (self.date, roots), self.alive)
        self.drop("doubled", roots != counts.argmax(axis=1)[self.date])
        if "doubled" in self.dropped:
            self.report.note("Of two roots on one date, the one with more quotes is kept.")
        # Of an option that is still listed twice, the tighter quote is kept.
        keys = np.column_stack([self.date, self.options.strike, self.sides])
        spreads = (self.high - self.low)[self.alive]
        order = np.flatnonzero(self.alive)[np.argsort(spreads, kind="stable")]
        _, firsts, places = np.unique(keys[order], axis=0, return_index=True, return_inverse=True)
        kept = order[firsts][places.ravel()]
        self.drop("doubled", ~np.isin(np.arange(len(keys)), kept))
        apart = np.maximum(self.low[order] - self.high[kept], self.low[kept] - self.high[order])
        if (unlike := apart > 0.002 * self.middle[kept]).any():
            table, rows = self.cells.table, self.cells.rows[[kept[unlike][0], order[unlike][0]]]
            first, second = (table.rows[row] for row in rows)
            headers = [h for n, h in self.cells.unread().items() if first[n] != second[n]]
            differ = f", which differ in {listed(headers)}" if headers else ""
            self.report.doubt(
                f"{unlike.sum():,} options are listed again at another price, as on {table.unit} "
                f"{table.numbers[rows[0]]} and {table.locate(rows[1])}{differ}. The tighter quote "
                "is kept. If they are of different underlyings, moments or settlement times, keep "
                "the rows of one."
            )

    def _pairs(self) -> list[parity.Pairs]:
        columns = self.options.strike, self.sides, self.middle, self.high - self.low
        usable = self.alive & self.priced
        groups = (usable & (self.date == date) for date in range(len(self.maturities)))
        return [parity.find_pairs(*(column[group] for column in columns)) for group in groups]

    def by_maturity(self, column: np.ndarray) -> np.ndarray:
        """The median of a column at each maturity."""
        known = self.alive & np.isfinite(column)
        groups = (column[known & (self.date == date)] for date in range(len(self.maturities)))
        return np.array([np.median(group) if len(group) else np.nan for group in groups])

    def pairs_in_cash(self) -> list[parity.Pairs]:
        """The pairs, after the prices are converted to the unit of the strikes."""
        cells, pairs = self.cells, self._pairs()
        if not self.priced:
            return pairs
        scales = {"cash": 1.0, "units of the underlying": self.spot, "hundredths": 0.01}
        unit, how = cells.unit(self.fields[0]), "cash"
        if unit in ("coins", *SHARES):
            how = "units of the underlying"
        elif unit == "cents" and ("strike" not in cells or cells.unit("strike") != unit):
            how = "hundredths"
        # Parity's slope is a discount, so it shows the unit whatever the header says.
        if slopes := [parity.fit_discount(one)[0] for one in pairs if len(one.strikes) > 1]:
            fitting = (h for h in (how, *scales) if 0.5 < np.median(slopes) * scales[h] < 2)
            how = next(fitting, how)
        elif not unit:
            near = self.high[self.alive & (abs(self.options.strike / self.spot - 1) < 0.1)]
            is_tiny = len(near) and near.max() < _LEAST_PRICE * self.spot
            how = "units of the underlying" if is_tiny and self.high[self.alive].max() < 2 else how
        if how == "cash":
            return pairs
        self.report.note(f"The prices are read as in {how}.")
        scale = scales[how]
        if how == "units of the underlying":
            scale = np.where(self.options.underlying > 0, self.options.underlying, self.spot)
        self.low, self.high = self.low * scale, self.high * scale
        return self._pairs()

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
            # Chains of about one size share their compiled code.
            size = 2 ** share.size.bit_length()
            arguments = distance, np.log(np.where(inside, share, 0.5))
            spreads = _implied_spread(*(as_float(np.resize(a, size), "prices") for a in arguments))
            spreads = np.resize(np.asarray(spreads, float), share.shape)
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
        sound = (vols[1] > PLACEHOLDER_VOL) & (vols[1] <= HIGHEST_VOL) & np.isfinite(vols[2])
        self.drop("outside its bounds", ~sound)
        kept = np.flatnonzero(self.alive)
        return kept[np.lexsort((strike[kept], self.date[kept]))]
