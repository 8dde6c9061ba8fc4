"""The time from the quotes to each expiry."""

import datetime
import numbers
import re

import numpy as np

from . import dates
from .cells import Cells
from .dates import DAYS_IN_A_YEAR, YEARS, Day, Moment
from .moments import Calendar
from .names import letters
from .numbers import is_number

# Whole numbers above this could be days as well as years.
_MOST_WHOLE_YEARS = 10
# Within this many days of an expiry, a few hours move a volatility by a hundredth of itself.
SHORT_DAYS = 12
_OPEN, _CLOSE = datetime.time(9, 30), datetime.time(16)
# From these hours, on a local clock and in UTC, a time is taken for that of the close.
_LATE, _LATE_IN_UTC = datetime.time(15), datetime.time(19, 30)
# Options with such a symbol expire at 08:00 UTC.
_COIN = re.compile(r"(btc|eth|sol|xrp|bnb)(_usd\w?)?-", re.IGNORECASE)


def _session(marks: str, flag: str) -> datetime.time | None:
    """The open for an option that is marked AM, and the close for one that is marked PM."""
    mark = re.search(r"\b([ap])\.?m(?![a-z])", f"{flag} {marks}".casefold())
    word = mark[1] if mark else letters(flag.removesuffix(".0"))
    if word in ("a", "1", "true", "yes", "y", "open", "morning"):
        return _OPEN
    return _CLOSE if word else None


def _expiry_texts(cells: Cells, given: object) -> list[str]:
    if given is not None:
        return [str(given)] * len(cells.rows)
    if "expiry" in cells or "symbol" in cells:
        if "expiry" not in cells:
            cells.refuse("symbol", [not s for s in cells.symbols], "such as XYZ240419C00425000")
        return cells.text("expiry")
    titled = list({date for _, date in cells.title.dates.get("expiry", ())})
    if len(titled) != 1:
        raise ValueError(
            f"{cells.name} has no column for the expiry. Pass expiry=, as a date or in years, or "
            "name the column, as in columns={'expiry': 'its header'}."
        )
    cells.report.note(f"The expiry is {titled[0]}, from the title.")
    return titled * len(cells.rows)


def _expiries(
    calendar: Calendar, given: object, hour: str
) -> tuple[list[Moment], list[datetime.time | None], np.ndarray]:
    """The distinct expiries, the hours of their sessions, and each option's place among them."""
    cells, places, expiries, sessions = calendar.cells, {}, [], []
    named = [symbol and symbol.expiry for symbol in cells.symbols]
    columns = _expiry_texts(cells, given), named, cells.text("expiry_time"), cells.text("am_pm")
    keys = list(zip(*columns, strict=True))
    for entry, key in enumerate(keys):
        if key in places:
            continue
        (cell, date, time, flag), places[key] = key, len(places)
        where = cells.locate("expiry", entry) if "expiry" in cells else "expiry"
        is_blank = not dates.is_date(cell)
        end = Moment(date) if date and is_blank else calendar.moment(cell, where, "expiry")
        # A symbol may have the Saturday after the last day of trading.
        if date and abs((date - end.date).days) > 1:
            cells.report.doubt(
                f"The expiries of {cells.name} are not those of its symbols, which are used. "
                "Correct them, or pass columns={'symbol': None}."
            )
        if date and (end.time is None or abs((date - end.date).days) > 1):
            end = end._replace(date=date)
        end = calendar.at(end, time, "expiry_time")
        sessions.append(None if end.time else _session(f"{time} {cell}", flag))
        expiries.append(end if sessions[-1] == _OPEN else calendar.at(end, hour))
    return expiries, sessions, np.array([places[key] for key in keys])


def _with_usual_hours(
    cells: Cells, now: Moment, expiries: list[Moment], sessions: list[datetime.time | None]
) -> tuple[Moment, list[Moment]]:
    """The times of day that a kind of settlement or of symbol stands for."""
    if any(sessions):
        now = now if now.time else Moment(now.date, _CLOSE)
        zone = now.zone and (dates.zone_of("et") or dates.zone_of("est"))
        hours = [(session or _CLOSE, zone) for session in sessions]
        cells.report.note(
            "Settlement is taken at 09:30 for AM and at 16:00 for PM in New York, and the quotes "
            f"at {now.time}."
        )
    elif now.time and _COIN.match(cells.peek("symbol")[0]):
        now = now._replace(zone=now.zone or datetime.UTC)
        hours = [(datetime.time(8), datetime.UTC)] * len(expiries)
        cells.report.note("Options on coins are taken to expire at 08:00 UTC.")
    else:
        return now, expiries
    pairs = zip(expiries, hours, strict=True)
    return now, [end if end.time else Moment(end.date, *hour) for end, hour in pairs]


def _days_to(end: Moment, now: Moment, expiries: list[Moment]) -> float:
    """If the quotes have no hour, they are taken at that of the date's last expiry."""
    is_open = now.time is None and end.time
    early = min(end.days_after(e) for e in expiries if e.date == end.date) if is_open else 0
    return end.days_after(now) + early


def _warn_of_hours(cells: Cells, now: Moment, end: Moment) -> None:
    """Of a time of day or a zone that only one end has."""
    if now.time and end.time:
        if (now.zone is None) != (end.zone is None):
            cells.report.doubt(
                f"Only the {'quotes' if now.zone else 'expiries'} of {cells.name} have a time "
                "zone, which is taken for both. State the other, as in a header 'Expiry (ET)'."
            )
        return
    _, time, zone = now if now.time else end
    if time and time < (_LATE_IN_UTC if zone == datetime.UTC else _LATE):
        remedy = "expiry='16:00'" if now.time else f"today='{now.date} 16:00'"
        cells.report.doubt(
            f"{cells.name} gives no time of day for its {'expiries' if now.time else 'quotes'}, so "
            f"maturities are whole days, though hours matter for the shortest. Pass it: {remedy}."
        )


def _counted(cells: Cells, field: str, strict: bool) -> np.ndarray:
    """The years in a column of tenors or of numbers."""
    text, unit = cells.text(field), cells.unit(field)
    tenors = {cell: dates.tenor(cell) for cell in set(text)}
    if None not in tenors.values():
        return np.array([tenors[cell] for cell in text])
    years, column = cells.numbers(field, YEARS, False), cells.column(field)
    cells.refuse(field, ~np.isfinite(years), "a finite number")
    if unit in YEARS or field == "days":
        return years if unit in YEARS else years / DAYS_IN_A_YEAR
    is_plain = "year" in letters(column.header) or (column.chosen and field == "years")
    if not is_plain and years.max() > _MOST_WHOLE_YEARS and np.all(years % 1 == 0):
        doubt = (
            f"{cells.locate(field, int(years.argmax()))} is {years.max():.0f}, which could be days "
            "or years. State the unit, as in a header 'Maturity (days)'."
        )
        if strict:
            raise ValueError(f"{doubt} Or pass columns={{'days': 'its header'}}.")
        cells.report.doubt(f"{doubt} It is read as years.")
    cells.report.note(f"{cells.describe(field)} is read as years.")
    return years


def _finer_days(cells: Cells, field: str, days: np.ndarray) -> np.ndarray | None:
    """Hold a count against the `days` of the dates, and return it if it shows hours too."""
    scale = 1 if field == "days" and cells.unit(field) not in YEARS else DAYS_IN_A_YEAR
    counted = scale * cells.numbers_to_check(field, YEARS)
    # A vendor may count either end, or have years of another length.
    if np.mean(off := abs(counted - days) > 2 + 0.02 * days) > 0.1:
        cells.report.doubt(
            f"{cells.locate(field, entry := int(off.argmax()))} gives {counted[entry]:.4g} days, "
            f"and the dates, which are used, give {days[entry]:.4g}. Check today=, or pass "
            "columns={'expiry': None} to go by that column."
        )
    digits = max(len(re.sub(r"^\d*\W?", "", cell)) for cell in set(cells.peek(field)))
    rounding = scale * 10.0**-digits / 2
    has_hours = np.any(abs(counted - counted.round()) > rounding + 0.02 * days)
    return counted if has_hours and np.all(abs(counted - days) < 1) else None


def _from_dates(calendar: Calendar, given: object, hour: str, count: str | None) -> np.ndarray:
    cells = calendar.cells
    expiries, sessions, places = _expiries(calendar, given, hour)
    now, expiries = _with_usual_hours(cells, calendar.now(expiries), expiries, sessions)
    days = np.array([_days_to(end, now, expiries) for end in expiries], float)
    is_timed = now.time and all(end.time for end in expiries)
    finer = _finer_days(cells, count, days[places]) if count else None
    if count and finer is not None and not is_timed:
        cells.text(count)
        return finer / DAYS_IN_A_YEAR
    for place in np.flatnonzero((days >= 0) & (days < SHORT_DAYS)):
        _warn_of_hours(cells, now, expiries[place])
    cells.report.note(f"Maturities count {'hours' if is_timed else 'whole days'}.")
    return days[places] / DAYS_IN_A_YEAR


def read_maturities(calendar: Calendar, expiry: Day | float | None, strict: bool) -> np.ndarray:
    """In years. A date is preferred to a count of days, which a vendor may round either way."""
    cells, text = calendar.cells, str(expiry)
    hour = text if dates.clock(text)[0] and not dates.is_date(text) else ""
    given, has_dates = None if hour else expiry, "expiry" in cells or "symbol" in cells
    count = next((field for field in ("years", "days") if field in cells), None)
    if given is not None and (has_dates or (count and cells.column(count).place is not None)):
        raise ValueError(
            f"{cells.name} gives each option's expiry, and expiry={expiry!r} is for a file that "
            "does not. Leave it out."
        )
    first = cells.peek("expiry")[0]
    has_day = calendar.today or calendar.field or {"quotes", "date"} & set(cells.title.dates)
    if dates.tenor(first) is not None or (is_number(first) and not dates.is_date(first)):
        years = _counted(cells, "expiry", strict)
    elif isinstance(given, numbers.Real) and not dates.is_date(text):
        years = np.full(len(cells.rows), float(given))
    elif count and given is None and not (has_dates and has_day):
        years = _counted(cells, count, strict)
    else:
        return _from_dates(calendar, given, hour, count)
    # The rows must still be of one moment, unless each maturity has its date: that of its expiry.
    stamps, pairs = set(calendar.stamps), set(zip(calendar.stamps, years, strict=True))
    if len(stamps) > 1 and not len(stamps) == len(set(years)) == len(pairs):
        calendar.in_table(Moment(datetime.date.today()))
    return years
