"""The moment of a file's quotes: from an argument, its columns or its title."""

import contextlib
import datetime
import re

from . import dates
from .cells import Cells
from .dates import Day, Moment
from .names import letters
from .numbers import is_missing

_FRIDAY, _MIDNIGHT = 4, datetime.time(0)
# Quotes that are further apart, in days, are not of one moment.
_SNAPSHOT_DAYS = 0.5 / 24
# These may as well head the time of each option's last trade.
_LOOSE_HEADERS = ("tradedate", "timestamp", "datetime", "time")


def _time_of_day(cell: str) -> tuple[datetime.time | None, datetime.tzinfo | None]:
    """In a column of times alone, 1545 is one too."""
    return dates.clock(re.sub(r"^(\d\d?)([0-5]\d)([0-5]\d)?$", r"\1:\2", cell))


def _day_comes_first(cells: Cells, today: Day | None) -> bool | None:
    """The order that the table's dates force, or that makes them those that are known."""
    expiries, days = cells.peek("expiry"), cells.peek("today")
    if (order := dates.day_comes_first([*expiries, *days])) is not None:
        return order
    known = {(cell, s.expiry) for cell, s in zip(expiries, cells.symbols, strict=True) if s}
    known |= {(days[0], dates.readings(str(today))[0])} if len(set(days)) == 1 else set()
    for cell, date in known:
        if date and len(set(both := dates.readings(cell))) > 1 and date in both:
            return date == both[1]
    # A title need not be written as the table is, so it speaks only for itself.
    is_open = any(len(set(dates.readings(cell))) > 1 for cell in {*expiries, *days})
    titled = (date for group in cells.title.dates.values() for _, date in group)
    return None if is_open else dates.day_comes_first(titled)


class Calendar:
    """The dates and times of one file, which share an order of day and month and a zone."""

    def __init__(self, cells: Cells, today: Day | None, day_first: bool | None):
        self.cells, self.report, self.today = cells, cells.report, today
        self.day_first = _day_comes_first(cells, today) if day_first is None else day_first
        self.zone = dates.zone_of(cells.text("zone")[0])
        times = set(cells.peek("time"))
        has_time = all(_time_of_day(cell)[0] for cell in times)
        # A plain "Time" that differs from row to row is that of each option's last trade.
        if has_time and letters(cells.column("time").header) == "time":
            has_time = len(times) <= max(len(cells.rows) / 4, 1)
        is_dated = has_time and all(map(dates.is_date, times))
        # The field that has the day, and for each option the text of its day and its time.
        self.field = "today" if "today" in cells else "time" if is_dated else ""
        times = cells.text("time" if has_time else "")
        self.stamps = list(zip(cells.text(self.field), times, strict=True))

    def _zone(self, field: str) -> datetime.tzinfo | None:
        stated = self.cells.column(field).name.zone if field in self.cells else ""
        return dates.zone_of(stated) or self.zone

    def moment(self, cell: str, name: str, field: str = "") -> Moment:
        date, time, zone = dates.moment(cell, self.day_first, name)
        zone = zone or self._zone(field)
        # Midnight is how most software writes a date alone, but for quotes in UTC.
        counts = time != _MIDNIGHT or (field in ("today", "time") and zone == datetime.UTC)
        return Moment(date, time if counts else None, zone)

    def at(self, day: Moment, cell: str, field: str = "") -> Moment:
        """With the time of day in `cell`, if it has none of its own."""
        time, zone = _time_of_day(cell)
        if day.time or time is None:
            return day
        date = self.moment(cell, field).date if dates.is_date(cell) and ":" in cell else day.date
        return Moment(date, time, zone or self._zone(field) or day.zone)

    def _titled(self, kind: str, expiries: list[Moment]) -> Moment:
        """The title's one day of this kind."""
        name = self.cells.name
        found = [text for _, text in self.cells.title.dates.get(kind, ())]
        moments = [self.moment(text, f"The date in the title of {name}") for text in found]
        if len({moment.date for moment in moments}) != 1:
            seen = f": its title has {' and '.join(found)}" * bool(found)
            raise ValueError(
                f"{name} does not say of which day its quotes are{seen}. Pass that as today=, such "
                "as today='2024-03-01'."
            )
        now = max(moments, key=lambda moment: moment.time is not None)
        past_friday = max(now.date.weekday() - _FRIDAY, 0)
        if past_friday and all(expiry.date.weekday() <= _FRIDAY for expiry in expiries):
            now = Moment(now.date - datetime.timedelta(past_friday))
            self.report.infer(f"The title is dated on a weekend, and is taken as of {now}.")
        return now

    def in_table(self, day: Moment | None) -> Moment | None:
        """The middle of the rows' moments, which must be of one day. `day` is for bare times."""
        cells, field, moments = self.cells, self.field, []
        entries = {stamp: entry for entry, stamp in reversed(list(enumerate(self.stamps)))}
        for (date, time), entry in entries.items():
            if not is_missing(date):
                start = self.moment(date, cells.locate(field, entry), field)
                moments.append(self.at(start, time, "time"))
            elif day and time:
                moments.append(self.at(day._replace(time=None), time, "time"))
        if not moments:
            return None
        moments = sorted(moments, key=lambda moment: moment.days_after(moments[0]))
        first, last = moments[0], moments[-1]
        if last.days_after(first) > _SNAPSHOT_DAYS:
            is_loose = field and letters(cells.column(field).header) in _LOOSE_HEADERS
            if first.date != last.date and not (is_loose and self.today):
                raise ValueError(
                    f"{cells.name} holds quotes of {len({m.date for m in moments})} days, from "
                    f"{first} to {last}. Keep the rows of one, or if that column is something "
                    f"else, pass today= and columns={{{field!r}: None}}."
                )
            self.report.doubt(
                f"The quotes of {cells.name} are of different times, from {first} to {last}, and "
                "are read as one surface. Keep the rows of one moment."
            )
        return moments[len(moments) // 2]

    def now(self, expiries: list[Moment]) -> Moment:
        """An argument comes before the table, and that before the title."""
        cells, titled, found = self.cells, self.cells.title.dates, {}
        if self.today is not None:
            found["today="] = self.moment(str(self.today), "today")
        elif not self.field:
            kind = next((k for k in ("quotes", "date", "unlabelled") if k in titled), "download")
            found["the title"] = day = self._titled(kind, expiries)
            is_expiry = kind == "date" and not day.time and day.date in {e.date for e in expiries}
            if kind in ("unlabelled", "download") or is_expiry:
                self.report.doubt(
                    f"The title of {cells.name} does not say of which day the quotes are, and "
                    f"{' '.join(titled[kind][0]).strip()!r} is taken for it. Pass today= to "
                    "confirm or correct that."
                )
        if stated := self.in_table(next(iter(found.values()), None)):
            found["the table"] = stated
        if "the title" not in found:
            with contextlib.suppress(ValueError):
                found["the title"] = self._titled("quotes", expiries)
        source, now = next(iter(found.items()))
        for other, moment in found.items():
            if moment.date != now.date:
                self.report.doubt(
                    f"The quotes of {cells.name} are taken as of {now}, from {source}, and {other} "
                    f"gives {moment}. Correct the one that is wrong, or remove it."
                )
            elif now.time is None:
                now = moment
        now = self.at(now, cells.column("bid").name.snapshot if "bid" in cells else "")
        self.report.note(f"The quotes are of {now}, from {source}.")
        return now
