"""Which option each row is: its underlying, strike, maturity and side."""

import re
from typing import NamedTuple

import numpy as np

from ...._core.arrays import as_scalar
from .cells import Cells
from .dates import SIDES, Day, is_date
from .layouts import QUOTED, STRIKES
from .moments import Calendar
from .names import letters
from .report import listed
from .times import read_maturities

# Amounts of money are read as they stand, whatever their currency.
MONEY = {"cash": 1.0, "cents": 1.0}
SHARES = {"%": 0.01, "bp": 1e-4, "fraction": 1.0}
# Quotes whose spots differ by more than this share are of different moments.
SPOT_DRIFT = 0.005
# What an exchange adds to a root for weekly, quarterly, evening or adjusted options.
_ROOT_ENDING = r"w|q|p|[ap]m|\d"


class Options(NamedTuple):
    """Arrays with one entry an option."""

    spot: float
    # The underlying's price on each row, which may be that of the expiry's own future.
    underlying: np.ndarray
    strike: np.ndarray
    # Whether each strike is still to be multiplied by its forward over the spot.
    by_forward: bool
    maturity: np.ndarray
    root: np.ndarray


def _roots(cells: Cells) -> np.ndarray:
    """Roots such as XYZ and XYZW, after a check that all are of one underlying."""

    def names(field: str) -> list[str]:
        text = [cell.casefold() for cell in cells.text(field)]
        if 2 * len(set(text)) <= len(set(cells.rows)) or not re.search(r"\d", "".join(text)):
            return [re.sub(r"^(\W|syn\.)+|\.$", "", cell) for cell in text]
        # A column with a new name in most rows names contracts, and may start with their root.
        found = (re.match(r"([a-z]+) ", cell) for cell in text)
        return [
            f[1] if f and f[1] not in SIDES and not is_date(f"1 {f[1]} 24") else "" for f in found
        ]

    roots = [s.root if s else root for s, root in zip(cells.symbols, names("root"), strict=True)]
    tickers = names("ticker")
    # Futures of several months, such as ESH4 and ESM4, are on one underlying.
    stems = {re.sub(r"(?<=\w)([fghjkmnquvxz]\d\d?|-\d\w+)$", "", n) for n in set(tickers) - {""}}
    distinct = sorted(stems or set(roots) - {""}, key=lambda name: (len(name), name))
    for other in distinct[1:]:
        if len(distinct[0]) < 3 or not re.fullmatch(
            re.escape(distinct[0]) + f"({_ROOT_ENDING})", other
        ):
            raise ValueError(
                f"{cells.name} holds options on {distinct[0].upper()} and on {other.upper()}. Keep "
                "the rows of one underlying."
            )
    roots = [
        root or ticker * (ticker in stems) for root, ticker in zip(roots, tickers, strict=True)
    ]
    every = set(roots)
    if adjusted := sorted(
        root.upper() for root in every if root[-1:].isdigit() and root[:-1] in every
    ):
        cells.report.doubt(
            f"The root {listed(adjusted)} in {cells.name} may be that of adjusted options, which "
            "deliver something else. If so, keep the rows of one underlying."
        )
    return np.array(roots)


def _spot(
    cells: Cells, given: float | None, maturity: np.ndarray, blanks: bool
) -> tuple[float, np.ndarray]:
    stated, source = np.full(len(maturity), np.nan), "spot="
    has_spread = "spot_bid" in cells and "spot_ask" in cells
    if "spot" in cells and not (has_spread and cells.column("spot").place is None):
        stated, source = cells.numbers("spot", MONEY, blanks), cells.describe("spot")
    elif has_spread:
        bids, asks = (cells.numbers(field, MONEY) for field in ("spot_bid", "spot_ask"))
        stated, source = np.where(bids > 0, (bids + asks) / 2, np.nan), "its bid and ask"
    # Some files give each expiry the price of its own future, so the first one's is taken.
    first = stated[(stated > 0) & (maturity == maturity[stated > 0].min(initial=np.inf))]
    if blanks and len(first) and first.max() > (1 + SPOT_DRIFT) * first.min():
        raise ValueError(
            f"The spot in {cells.name} runs from {first.min():.7g} to {first.max():.7g}. Keep the "
            "rows of one moment and one underlying, or pass spot= and columns={'spot': None}."
        )
    if given is None and not len(first):
        raise ValueError(f"{cells.name} does not give the underlying's price. Pass it as spot=.")
    spot = np.median(first) if given is None else given
    as_scalar(spot, "spot")
    if not 0 < float(spot) < np.inf:
        raise ValueError(f"spot must be positive and finite, got {spot}.")
    if len(first) and abs(np.median(first) / float(spot) - 1) > SPOT_DRIFT:
        cells.report.doubt(
            f"spot={float(spot):.7g} is used, and {cells.name} gives {np.median(first):.7g} in "
            f"{source}. Leave spot= out, unless that is not the underlying's price."
        )
    return float(spot), stated


def _strikes(cells: Cells, spot: float) -> tuple[np.ndarray, bool]:
    named = np.array([symbol.strike if symbol else np.nan for symbol in cells.symbols])
    field = next(field for field in STRIKES if field in cells)
    if field == "symbol":
        cells.refuse(field, np.isnan(named), "such as XYZ240419C00425000")
        return named, False
    strikes = cells.numbers(field, MONEY | SHARES)
    # Some vendors keep strikes in thousandths, as symbols do.
    is_in_mills = letters(cells.column(field).header) == "strikeprice"
    is_in_mills = is_in_mills and strikes.min() > 50 * spot and strikes.min() < 1000 * spot
    if is_in_mills or np.any(np.isclose(strikes, 1000 * named)):
        cells.report.infer("The strikes are read as thousandths.")
        strikes = strikes / 1000
    strikes = np.where(np.isnan(strikes), named, strikes)
    cells.refuse(field, ~np.isfinite(strikes), "a number")
    cells.refuse(field, strikes <= 0, "positive")
    if np.any(unlike := abs(strikes - named) > 0.01):
        cells.report.doubt(
            f"{cells.locate(field, entry := int(unlike.argmax()))} is {strikes[entry]:.7g}, which "
            f"is used, and the symbol has {named[entry]:.7g}. Correct one of them."
        )
    if field == "strike" and cells.unit(field) != "%":
        if (
            strikes.min() < 100 < strikes.max()
            and not 0.9 * strikes.min() < spot < 1.1 * strikes.max()
        ):
            cells.report.doubt(
                f"The strikes of {cells.name} lie around 100, and none is near the spot of "
                f"{spot:.7g}. If they are in percent of it, head them 'Strike (%)'."
            )
        return strikes, False
    strikes = strikes / 100 if not cells.unit(field) and np.median(strikes) > 10 else strikes
    if not 0.3 < np.median(strikes) < 3:
        raise ValueError(
            f"{cells.describe(field)} in {cells.name} is not near 1 or 100%, so the quotes must be "
            "by strike. Give strikes in the units of the spot, under a header such as 'Strike'."
        )
    base = "forward" if field == "forward_moneyness" else "spot"
    text = f"{cells.describe(field)} in {cells.name} is read as the strike over the {base}."
    if "moneyness" in letters(cells.column(field).header) and base == "spot":
        cells.report.doubt(f"{text} Head it 'K/S' to confirm that, or 'K/F' for the forward.")
    else:
        cells.report.note(text)
    return strikes * spot, base == "forward"


def read_sides(cells: Cells) -> np.ndarray:
    """1 for a call, -1 for a put and 0 if the file does not say."""
    named = np.array([symbol.side if symbol else 0 for symbol in cells.symbols])
    quoted = ([c.name.side for f, c in b.columns.items() if f in QUOTED] for b in cells.blocks)
    sides = np.array([max(group, key=abs, default=0) for group in quoted])[cells.block]
    if "side" in cells:
        text = cells.text("side")
        known = {cell: SIDES.get(letters(cell).removesuffix("option"), 0) for cell in set(text)}
        sides = np.array([known[cell] for cell in text])
        cells.refuse("side", (sides == 0) & (named == 0), "call, put, C or P")
    if np.any(unlike := sides * named < 0):
        cells.report.doubt(
            f"{cells.locate('symbol', int(unlike.argmax()))} is of the other side than the table "
            "says, which is used. Correct one of them."
        )
    return np.where(sides, sides, named)


def _refuse_moments(cells: Cells, stamps: list[tuple[str, str]], keys: list[np.ndarray]) -> None:
    """A file that lists its options again at other times holds more than one chain."""
    if len(set(stamps)) > 1:
        options = list(zip(*keys, cells.block, cells.peek("side"), cells.symbols, strict=True))
        if len(set(zip(options, stamps, strict=True))) > 1.1 * len(set(options)):
            moments = sorted(" ".join(stamp).strip() for stamp in set(stamps))
            raise ValueError(
                f"{cells.name} lists its options at {len(moments)} moments: {listed(moments, 3)}. "
                "Keep the rows of one."
            )


def read_options(
    cells: Cells,
    spot: float | None = None,
    today: Day | None = None,
    expiry: Day | float | None = None,
    day_first: bool | None = None,
    is_clean: bool = False,
) -> Options:
    """A table that `is_clean` has no blanks, and its maturities are in years unless it says so."""
    roots, calendar = _roots(cells), Calendar(cells, today, day_first)
    maturity = read_maturities(calendar, expiry, not is_clean)
    spot, underlying = _spot(cells, spot, maturity, not is_clean)
    strikes, by_forward = _strikes(cells, spot)
    _refuse_moments(cells, calendar.stamps, [strikes, np.round(365 * maturity), roots])
    if not is_clean and np.min(abs(np.log(strikes / spot))) > np.log(5):
        raise ValueError(
            f"The strikes of {cells.name} run from {strikes.min():.7g} to {strikes.max():.7g}, too "
            f"far from a spot of {spot:.7g}. Give them in the spot's units, or pass another spot=."
        )
    return Options(spot, underlying, strikes, by_forward, maturity, roots)
