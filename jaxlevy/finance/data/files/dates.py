"""Dates in their usual spellings, tenors, and the symbols of options."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .names import SIDES

DAYS_IN_A_YEAR = 365
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"'?(?P<year>\d{4}|\d\d)"
# A weekday may come first, and a time or a remark may follow.
_FORMS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?{form}(?:[ ,t_:].*|z)?")
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?:\.0)?",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
        rf"{_DAY}\.?[-/ ]*{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}",
        rf"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/]{_YEAR}",
    )
]
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(d|w|m|y)(?:ays?|(?:ee)?ks?|o|onths?|(?:ea)?rs?)?")
_TENOR_YEARS = {"d": 1 / DAYS_IN_A_YEAR, "w": 7 / DAYS_IN_A_YEAR, "m": 1 / 12, "y": 1.0}
# The OCC's form, as in XYZ240419C00425000, and one with dashes, as in XYZ-19APR24-425-C.
_OCC = re.compile(r"(?:o:)?\.?([a-z][a-z0-9.]*?) *(\d{6})([cp])(\d{8})")
_DASHED = re.compile(r"(\w+)-(\d\d?[a-z]{3}\d\d|\d{6})-(\d+(?:\.\d+)?)-([cp])")
_SPREADSHEET_EPOCH, _UNIX_EPOCH = datetime.date(1899, 12, 30), datetime.date(1970, 1, 1)

Day = datetime.date | np.datetime64 | str


class Symbol(NamedTuple):
    root: str
    expiry: datetime.date
    side: int
    strike: float


def _date(year: str, month: str, day: str) -> datetime.date | None:
    number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
    with contextlib.suppress(ValueError):
        return datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
    return None


def readings(cell: str) -> tuple[datetime.date | None, datetime.date | None]:
    """The date that a cell holds if its month comes first, and if its day does."""
    text = cell.strip().casefold()
    for form in _FORMS:
        if found := form.fullmatch(text):
            parts = found.groupdict()
            if "first" not in parts:
                return _date(**parts), _date(**parts)
            year, first, second = parts["year"], parts["first"], parts["second"]
            return _date(year, first, second), _date(year, second, first)
    date = None
    if re.fullmatch(r"[3-6]\d{4}(\.\d+)?", text):
        date = _SPREADSHEET_EPOCH + datetime.timedelta(int(text[:5]))
    elif re.fullmatch(r"[12]\d{9}(\d{3})*(\.0)?", text):  # Seconds, or a finer unit.
        date = _UNIX_EPOCH + datetime.timedelta(seconds=int(text[:10]))
    return date, date


def is_date(cell: str) -> bool:
    return any(readings(cell))


def tenor(cell: str) -> float | None:
    """The years in a text such as 3M or 10 days."""
    found = _TENOR.fullmatch(cell.casefold())
    return float(found[1]) * _TENOR_YEARS[found[2]] if found else None


def symbol(cell: str) -> Symbol | None:
    text = cell.casefold()
    if found := _OCC.fullmatch(text):
        root, date, side, strike = *found.groups()[:3], int(found[4]) / 1000
    elif found := _DASHED.fullmatch(text):
        root, date, side, strike = found[1], found[2], found[4], float(found[3])
    else:
        return None
    expiry = readings("20" + date if date.isdigit() else date)[0]
    return None if expiry is None else Symbol(root, expiry, SIDES[side], strike)


def day_comes_first(cells: Sequence[str]) -> bool | None:
    """The order of day and month that some of the dates force, if they force one."""
    both = [readings(cell) for cell in set(cells)]
    forced = {
        month_first is None for month_first, other in both if bool(month_first) != bool(other)
    }
    return forced.pop() if len(forced) == 1 else None


def dates(cells: Sequence[str], day_first: bool | None, locate: Callable[[int], str]) -> np.ndarray:
    """A column's dates, as day numbers."""
    days = {}
    for cell in dict.fromkeys(cells):
        both = readings(cell)
        if day_first is None and any(both) and both[0] != both[1]:
            raise ValueError(
                f"{locate(cells.index(cell))} is {cell!r}, and the dates do not show whether the "
                "day or the month comes first. Pass day_first=True or day_first=False."
            )
        if (date := both[bool(day_first)]) is None:
            order = f" with day_first={day_first}" * any(both)
            raise ValueError(
                f"{locate(cells.index(cell))} must be a date{order}, got {cell!r}. Write it as "
                "2024-04-19."
            )
        days[cell] = date.toordinal()
    return np.array([days[cell] for cell in cells], float)


def day_number(value: Day | float, name: str, day_first: bool | None) -> float:
    """That of an argument."""
    text = [str(value)]
    order = day_comes_first(text) if day_first is None else day_first
    return float(dates(text, order, lambda _: name)[0])
