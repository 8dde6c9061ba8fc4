"""Dates and times in their usual spellings, tenors, and the symbols of options."""

import contextlib
import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

DAYS_IN_A_YEAR = 365
# The years in each unit of time.
YEARS = {"years": 1.0, "months": 1 / 12, "weeks": 7 / DAYS_IN_A_YEAR, "days": 1 / DAYS_IN_A_YEAR}
YEARS |= {"trading days": 1 / 252, "hours": YEARS["days"] / 24, "minutes": YEARS["days"] / 1440}
# Hours ahead of UTC, or a place for a zone that has summer time.
ZONES = {"utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "pst": -8, "pdt": -7}
ZONES |= {"bst": 1, "cet": 1, "cest": 2, "ist": 5.5, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9}
ZONES |= {"et": "America/New_York", "ct": "America/Chicago", "pt": "America/Los_Angeles"}
SIDES = {"c": 1, "call": 1, "calls": 1, "ce": 1, "p": -1, "put": -1, "puts": -1, "pe": -1}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"'?(?P<year>\d{4}|\d\d)"
# A weekday may come first, and a time or a remark may follow.
_FORMS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?{form}(?P<rest>[ ,t_:].*|z)?")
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
_CLOCK = re.compile(
    r"(?<![\d+-])(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?|(?= ?[ap]m))"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?(?P<zone>.*)",
    re.IGNORECASE,
)
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?([hdwmy])(?:ays?|(?:ee)?ks?|o|onths?|(?:ea|ou)?rs?)?")
# As in XYZ240419C00425000, .XYZ240419C425, XYZ-19APR24-425-C and XYZ US 04/19/24 C425 Equity.
_STRIKE, _SIDE = r"(?P<strike>\d+(?:\.\d+)?)", "(?P<side>[cp])"
_SYMBOLS = [
    re.compile(form)
    for form in (
        rf"(?:o:)?\.?(?P<root>[a-z][a-z0-9.]*?) *(?P<date>\d{{6}}){_SIDE}(?P<mills>\d{{8}})",
        rf"[.-](?P<root>[a-z]+)(?P<date>\d{{6}}){_SIDE}{_STRIKE}",
        rf"(?P<root>\w+)(?:-usd\w?)?-(?P<date>\d\d?[a-z]{{3}}\d\d|\d{{6}})-{_STRIKE}-{_SIDE}",
        rf"(?P<root>\w+)(?: \w\w)? (?P<date>\d\d?/\d\d?/\d\d) {_SIDE}{_STRIKE}(?: equity| index)?",
    )
]
_SPREADSHEET_EPOCH, _UNIX_EPOCH = datetime.date(1899, 12, 30), datetime.date(1970, 1, 1)

Day = datetime.date | np.datetime64 | str


class Symbol(NamedTuple):
    root: str
    expiry: datetime.date
    side: int
    strike: float


class Moment(NamedTuple):
    """A date, with as much of its time of day as is stated."""

    date: datetime.date
    time: datetime.time | None = None
    zone: datetime.tzinfo | None = None

    def __str__(self) -> str:
        return " ".join(str(part) for part in self[: 3 if self.time else 1] if part)

    def days_after(self, start: "Moment") -> float:
        """Whole days unless both have a time. One with no zone is in that of the other."""
        if self.time is None or start.time is None:
            return (self.date - start.date).days
        shared = self.zone or start.zone or datetime.UTC
        end = datetime.datetime.combine(self.date, self.time, self.zone or shared)
        begin = datetime.datetime.combine(start.date, start.time, start.zone or shared)
        return (end.timestamp() - begin.timestamp()) / 86400


def _date(year: str, month: str, day: str) -> datetime.date | None:
    number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
    with contextlib.suppress(ValueError):
        return datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
    return None


@functools.lru_cache(4096)
def readings(cell: str) -> tuple[datetime.date | None, datetime.date | None]:
    """The date that a cell holds if its month comes first, and if its day does."""
    text = cell.strip().casefold()
    for form in _FORMS:
        if found := form.fullmatch(text):
            parts = found.groupdict()
            del parts["rest"]
            if "first" not in parts:
                return _date(**parts), _date(**parts)
            year, first, second = parts["year"], parts["first"], parts["second"]
            return _date(year, first, second), _date(year, second, first)
    date = None
    if re.fullmatch(r"[3-6]\d{4}(\.\d+)?", text):
        date = _SPREADSHEET_EPOCH + datetime.timedelta(int(text[:5]))
    elif re.fullmatch(r"[12]\d{9}(\d{3})*(\.\d+)?", text):  # Seconds, or a finer unit.
        date = _UNIX_EPOCH + datetime.timedelta(seconds=int(text[:10]))
    return date, date


def is_date(cell: str) -> bool:
    return any(readings(cell))


def find_date(text: str) -> str:
    """The date that `text` starts with, with its time of day. It is empty if there is none."""
    found = next(filter(None, (form.fullmatch(text.casefold()) for form in _FORMS)), None)
    if found is None or not is_date(text):
        return ""
    end = len(text) - len(found["rest"] or "")
    zone = rf"z\b|[+-]\d\d:?\d\d|(?:{'|'.join(ZONES)})\b(?:[+-][\d:]+)?|\w+/\w+"
    time = rf"(?:[ ,t]+|,? at )\d\d?:[\d:.]+ ?(?:[ap]m\b)? ?(?:{zone})?"
    found = re.match(time, text[end:], re.IGNORECASE)
    return text[: end + (found.end() if found else 0)].strip()


def zone_of(text: str) -> datetime.tzinfo | None:
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?\)?$", text):
        hours = (int(found[2]) + int(found[3] or 0) / 60) * (1 if found[1] == "+" else -1)
        return datetime.timezone(datetime.timedelta(hours=hours)) if abs(hours) < 15 else None
    word = text.strip(" ()[]")
    zone = ZONES.get(word.casefold(), 0 if word.casefold() == "z" else word)
    if not isinstance(zone, str):
        return datetime.timezone(datetime.timedelta(hours=zone))
    if re.fullmatch(r"[A-Za-z]+/[A-Za-z_]+", zone):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError):
            return zoneinfo.ZoneInfo(zone)
    return None


def clock(cell: str) -> tuple[datetime.time | None, datetime.tzinfo | None]:
    """The time of day in a cell, which may start with a date, and its zone."""
    zone, seconds = None, None
    if is_date(cell) and re.fullmatch(r"\d{5}\.\d+", cell):
        seconds = round(float(cell) % 1 * 86400)
    elif is_date(cell) and re.fullmatch(r"\d{10,}(\.\d+)?", cell):
        zone, seconds = datetime.UTC, int(cell[:10])
    elif found := _CLOCK.search(re.sub(r"(?<=\d)T(\d\d)(\d\d)(\d\d)", r" \1:\2:\3", cell)):
        hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
        hour = hour % 12 + 12 * (found["half"] in "pP") if found["half"] else hour
        zone, seconds = zone_of(found["zone"]), min(3600 * hour + 60 * minute + second, 86399)
    if seconds is None:
        return None, None
    return datetime.time(seconds // 3600 % 24, seconds // 60 % 60, seconds % 60), zone


def tenor(cell: str) -> float | None:
    """The years in a text such as 3M or 10 days."""
    found = _TENOR.fullmatch(cell.casefold())
    return found and float(found[1]) * next(YEARS[unit] for unit in YEARS if unit[0] == found[2])


def symbol(cell: str) -> Symbol | None:
    found = next(filter(None, (form.fullmatch(cell.casefold()) for form in _SYMBOLS)), None)
    if found is None:
        return None
    parts, date = found.groupdict(), found["date"]
    strike = float(parts["strike"]) if "strike" in parts else int(parts["mills"]) / 1000
    expiry = readings("20" + date if date.isdigit() else date)[0]
    return None if expiry is None else Symbol(found["root"], expiry, SIDES[found["side"]], strike)


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """The order of day and month that some of the dates force, if they force one."""
    both = [readings(cell) for cell in set(cells)]
    forced = {
        month_first is None for month_first, other in both if bool(month_first) != bool(other)
    }
    return forced.pop() if len(forced) == 1 else None


def moment(cell: str, day_first: bool | None, name: str) -> Moment:
    """`name` says where the cell is, for a message."""
    both = readings(cell)
    day_first = day_comes_first([cell]) if day_first is None else day_first
    if day_first is None and both[0] != both[1]:
        raise ValueError(
            f"{name} is {cell!r}, and the dates do not show whether the day or the month comes "
            "first. Pass day_first=True or day_first=False."
        )
    if (date := both[bool(day_first)]) is None:
        order = f" with day_first={day_first}" * any(both)
        raise ValueError(f"{name} must be a date{order}, got {cell!r}. Write it as 2024-04-19.")
    return Moment(date, *clock(cell))
