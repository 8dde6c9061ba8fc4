"""The options of a table as numbers, with what the arguments and the title add."""

import datetime
import numbers as abstract
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import dates
from .layouts import Block
from .names import NAMES, SIDES, letters, unit_of
from .numbers import decimal_mark, is_number, number, numbers
from .table import Table, split_line

_OPTIONAL = ("bid", "ask", "price", "bid_vol", "ask_vol", "implied_vol", "value")
_OPTIONAL += ("spot", "rate", "dividend", "forward")
_FRACTIONS = ("bid_vol", "ask_vol", "implied_vol", "rate", "dividend")
# Whole numbers above this could be days as well as years.
_MOST_WHOLE_YEARS = 10
_FRIDAY = 4

Symbols = list[dates.Symbol | None]


class Options(NamedTuple):
    """Arrays with one entry an option. `side` is 1 for a call, -1 for a put and 0 if not stated."""

    rows: np.ndarray
    block: np.ndarray
    strike: np.ndarray
    maturity: np.ndarray
    side: np.ndarray
    root: np.ndarray
    # The other numeric fields that the table has, with NaN for a missing entry.
    values: dict[str, np.ndarray]


class _Cells:
    """The cells of all blocks, by field."""

    def __init__(self, table: Table, blocks: list[Block], day_first: bool | None):
        self.table, self._blocks = table, blocks
        self.rows = np.concatenate([block.rows for block in blocks]).astype(int)
        self.block = np.repeat(np.arange(len(blocks)), [len(block.rows) for block in blocks])
        self.text = {
            field: [c for b in blocks for c in b.cells.get(field, [""] * len(b.rows))]
            for field in {field for block in blocks for field in block.cells}
        }
        numeric = (self.text.get(field, ()) for field in ("strike", "years", *_OPTIONAL))
        self.decimal = decimal_mark((c for cells in numeric for c in cells), table.name)
        dated = [cell for field in ("expiry", "today") for cell in self.text.get(field, ())]
        self.day_first = dates.day_comes_first(dated) if day_first is None else day_first

    def locator(self, field: str) -> Callable[[int], str]:
        def locate(entry: int) -> str:
            header = self._blocks[self.block[entry]].headers.get(field, field)
            return f"{header} on {self.table.locate(self.rows[entry])}"

        return locate

    def numbers(self, field: str) -> np.ndarray:
        values = numbers(self.text[field], self.decimal, self.locator(field), field in _OPTIONAL)
        if field not in _OPTIONAL:
            self.refuse(field, ~np.isfinite(values), "a finite number")
        # A cell's own percent sign has been applied.
        unit = self.unit(field) or 1
        return values * [1 if cell.endswith("%") else unit for cell in self.text[field]]

    def unit(self, field: str) -> float | None:
        """That which the header gives, if it is one that the field can have."""
        unit = unit_of(next(b.headers[field] for b in self._blocks if field in b.headers))
        fits = field in _FRACTIONS if unit == 0.01 else field in ("expiry", "years")
        return unit if fits else None

    def days(self, field: str) -> np.ndarray:
        return dates.dates(self.text[field], self.day_first, self.locator(field))

    def refuse(self, field: str, bad: Any, rule: str) -> None:
        if np.any(bad):
            entry = int(np.argmax(bad))
            raise ValueError(
                f"{self.locator(field)(entry)} must be {rule}, got {self.text[field][entry]!r}. "
                "Correct or drop that line."
            )

    def symbols(self) -> Symbols:
        return [dates.symbol(cell) for cell in self.text.get("symbol", [""] * len(self.rows))]

    def from_symbols(self, symbols: list[Any], part: Callable[[dates.Symbol], Any]) -> np.ndarray:
        self.refuse("symbol", [s is None for s in symbols], "such as XYZ240419C00425000")
        return np.array([part(symbol) for symbol in symbols], float)


def title_entry(table: Table, labels: tuple[str, ...]) -> str | None:
    """What follows one of `labels` and a colon, or stands in the next cell, above the header."""
    for line in table.title:
        cells = split_line(line, table.separator) if table.separator != " " else [line]
        for cell, following in zip(cells, [*cells[1:], ""], strict=False):
            label, *value = re.split(r"\s*[:=]\s*", cell, maxsplit=1)
            if letters(label) in labels and (found := "".join(value) or following):
                return found
    return None


def _today(cells: _Cells, today: dates.Day | None, expiries: np.ndarray, notes: list[str]) -> float:
    name = cells.table.name
    if len(set(cells.text.get("today", ()))) > 1 and len(days := set(cells.days("today"))) > 1:
        first, last = (datetime.date.fromordinal(int(end(days))) for end in (min, max))
        raise ValueError(
            f"{name} holds quotes of {len(days)} days, from {first} to {last}. Keep the rows of "
            "one, or if that column is something else, pass today= and columns={'today': None}."
        )
    if today is not None:
        return dates.day_number(today, "today", cells.day_first)
    if "today" in cells.text:
        return cells.days("today")[0]
    stated = title_entry(cells.table, NAMES["today"])
    if stated is None or not dates.is_date(stated):
        raise ValueError(
            f"{name} does not say of which day its quotes are. Pass that as today=, such as "
            "today='2024-03-01'."
        )
    day = dates.day_number(stated, f"The date in the title of {name}", cells.day_first)
    past_friday = max((day - 1) % 7 - _FRIDAY, 0)
    if past_friday and np.all((expiries - 1) % 7 <= _FRIDAY):
        friday = datetime.date.fromordinal(int(day - past_friday))
        notes.append(f"The title is dated on a weekend, so the quotes are taken as of {friday}.")
        return day - past_friday
    return day


def _stated_years(cells: _Cells) -> np.ndarray | None:
    """The column of expiries, if it holds tenors or years and not dates."""
    text = cells.text["expiry"]
    if all(map(dates.tenor, set(text))):
        return np.array(list(map(dates.tenor, text)))
    if not is_number(text[0]) or dates.is_date(text[0]):
        return None
    cells.decimal = decimal_mark([*text, f"0{cells.decimal}5"], cells.table.name)
    years = cells.numbers("expiry")
    if cells.unit("expiry") is None and years.max() > _MOST_WHOLE_YEARS and np.all(years % 1 == 0):
        raise ValueError(
            f"{cells.locator('expiry')(int(years.argmax()))} is {years.max():.0f}, which could be "
            "days or years. Pass columns={'days': 'its header'}, or the same for 'years'."
        )
    return years


def _maturities(
    cells: _Cells,
    symbols: Symbols,
    today: dates.Day | None,
    expiry: dates.Day | float | None,
    notes: list[str],
) -> np.ndarray:
    """In years. A date is preferred to a count of days, which a vendor may round either way."""
    fields, count = cells.text, len(cells.rows)
    has_date = "expiry" in fields or "symbol" in fields
    if expiry is not None and (has_date or "years" in fields or "days" in fields):
        raise ValueError(
            f"{cells.table.name} gives each option's expiry, and expiry={expiry!r} is for a file "
            "that does not. Leave it out."
        )
    if "expiry" in fields and (years := _stated_years(cells)) is not None:
        return years
    if not has_date or (today is None and "today" not in fields):
        if "years" in fields:
            return cells.numbers("years")
        if "days" in fields:
            return cells.numbers("days") / dates.DAYS_IN_A_YEAR
    if "symbol" in fields and ("expiry" not in fields or all(symbols)):
        days = cells.from_symbols(symbols, lambda symbol: symbol.expiry.toordinal())
    elif "expiry" in fields:
        days = cells.days("expiry")
    elif isinstance(expiry, abstract.Real) and not dates.is_date(str(expiry)):
        return np.full(count, float(expiry))
    elif expiry := title_entry(cells.table, NAMES["expiry"]) if expiry is None else expiry:
        days = np.full(count, dates.day_number(expiry, "expiry", cells.day_first))
    else:
        raise ValueError(
            f"{cells.table.name} has no column for the expiry. Pass expiry=, as a date or in "
            "years, or name the column, as in columns={'expiry': 'its header'}."
        )
    return (days - _today(cells, today, days, notes)) / dates.DAYS_IN_A_YEAR


def _sides(cells: _Cells, blocks: list[Block], symbols: Symbols) -> np.ndarray:
    if "side" in cells.text:
        sides = np.array([SIDES.get(letters(cell), 0) for cell in cells.text["side"]])
        if sides.any() or not all(symbols):
            cells.refuse("side", sides == 0, "call, put, C or P")
            return sides
    stated = np.array([block.side for block in blocks])[cells.block]
    return np.where(stated, stated, [symbol.side if symbol else 0 for symbol in symbols])


def _roots(cells: _Cells, symbols: Symbols) -> np.ndarray:
    """Roots such as XYZ and XYZW. A column with a new name in most rows holds none."""
    named = [cell.casefold() for cell in cells.text.get("root", [""] * len(symbols))]
    named = named if 2 * len(set(named)) <= len(set(cells.rows)) else [""] * len(named)
    roots = [symbol.root if symbol else root for symbol, root in zip(symbols, named, strict=True)]
    distinct = sorted(set(roots) - {""}, key=len)
    if others := [root for root in distinct if distinct[0] not in root]:
        raise ValueError(
            f"{cells.table.name} holds options on {distinct[0].upper()} and on {others[0].upper()}."
            " Keep the rows of one underlying."
        )
    return np.array(roots)


def read_options(
    table: Table,
    blocks: list[Block],
    today: dates.Day | None,
    expiry: dates.Day | float | None,
    day_first: bool | None,
) -> tuple[Options, list[str]]:
    """Also returns notes on what was assumed."""
    cells, notes = _Cells(table, blocks, day_first), []
    if not len(cells.rows):
        raise ValueError(f"{table.name} has a header and no quotes.")
    symbols = cells.symbols()
    if "strike" in cells.text:
        strikes = cells.numbers("strike")
        cells.refuse("strike", strikes <= 0, "positive")
    else:
        strikes = cells.from_symbols(symbols, lambda symbol: symbol.strike)
    values = {field: cells.numbers(field) for field in _OPTIONAL if field in cells.text}
    stated = title_entry(table, (*NAMES["spot"], "last", "close"))
    if "spot" not in values and stated is not None and is_number(stated):
        spot = number(
            stated, decimal_mark([stated], table.name) if "." in stated else cells.decimal
        )
        values["spot"] = np.full(len(strikes), spot)
    maturities = _maturities(cells, symbols, today, expiry, notes)
    sides = _sides(cells, blocks, symbols)
    options = Options(
        cells.rows, cells.block, strikes, maturities, sides, _roots(cells, symbols), values
    )
    return options, notes
