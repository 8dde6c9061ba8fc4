"""What the lines above and below a table state."""

import re
from typing import NamedTuple

from .dates import find_date
from .layouts import MARKET
from .names import Name, letters, name_of, words
from .table import Table, split_line

# What a date is, by the first pattern that its label matches.
_DATES = {
    "other": r"\bdiv|earning|\bprev|prior|\bnext|last trad|delivery|listed",
    "expiry": r"\bexp(?!ort)|matur",
    "download": r"download|export|generat|creat|print|retriev|saved|extract|updat|access|\bfile"
    r"|\brun\b|report date",
    "quotes": r"quote|\bas ?(of|at)\b|valuation|value date|trad(e|ing) da|pric(es|ing)|snap|clos",
    "settlement": r"settle",
    "date": r"date|today|time",
    "unlabelled": "",
}
_SPOTS = ("last", "close", "lastprice", "price")
_STATED = (*MARKET, "years", "days")
_UNIT = re.compile(r"\bin (cents|pence|percent|pct|%|bps?|basis|thousands|vol|days|weeks|months)")
# Remarks that give a field its text.
_REMARKS = {
    "style": r"(american)\W+(?:style|exercise|options)|(?:style|exercise|type|\()\W*(american)\b",
    "am_pm": r"(?<![\d:] )\b([ap]\.?m)\.?[- ]settle|settle\w*\W+([ap]\.?m)\b",
    "time": r"(?:^|[,;\t]|quote|snapshot) *time\W+(\d\d?:\d\d[^,;\t]*)",
    "zone": r"\btime ?(?:zone\W+|s (?:are )?(?:in )?)([\w/+:-]+)",
}


class Title(NamedTuple):
    # For each key of `_DATES`, the labels and dates of that kind.
    dates: dict[str, list[tuple[str, str]]]
    # For each field: its label, what that says, and its text.
    entries: dict[str, tuple[str, Name, str]]
    units: dict[str, str]
    # What is not understood: labelled numbers, and remarks on units.
    unread: list[str]
    unread_units: list[str]


def _entries(line: str, separator: str) -> list[tuple[str, str]]:
    """Each date or number, after all the text that stands between it and the one before."""
    digits = r"\d{1,3}(?:,\d{3})+(?!\d)(?:\.\d+)?|\d*\.?\d+"
    digits = digits if separator == "," else r"\d(?:[\d.,']*\d)?(?: \d{3}\b(?:[.,]\d+)?)*"
    entries, end = [], 0
    for start in (found.start() for found in re.finditer(r"(?<![\w.])-?\w", line)):
        if start < end:
            continue
        rest = line[start:]
        number = re.match(rf"-?(?:{digits})(?: ?%| ?bps?\b|(?![\w/:-]|[.,]\d+[a-zA-Z]))", rest)
        date = find_date(re.split(r"[;|\t)\]]|\.(?: \D|$)", rest)[0]) or find_date(rest)
        if value := date or (number and number[0]):
            # A label may also follow in brackets.
            after = re.match(r" *\((\D*?)\)", rest[len(value) :]) if date else None
            entries.append((line[end:start] + (f" {after[1]}" if after else ""), value))
            end = start + len(value) + (after.end() if after else 0)
    return entries


def _lines(table: Table) -> list[str]:
    """A row of labels over a row of values becomes a line for each."""
    lines, above = [], ""
    for line in (line[:1000] for line in table.title):
        labels, values = split_line(above, table.separator), split_line(line, table.separator)
        is_paired = len(labels) == len(values) and sum(map(bool, labels)) > 1
        if is_paired and not re.search(r"[\d:]", above) and not re.search(r"\D:", line):
            lines += [f"{label}: {value}" for label, value in zip(labels, values, strict=True)]
        elif re.match(r"(?i)date\b", line) and len(words(above)) == 1:
            lines.append(f"{above} {line}")
        else:
            lines.append(line.replace('"', ""))
        above = line if table.separator != " " else ""
    return lines


def _read_entry(title: Title, text: str, value: str) -> None:
    label = re.split(r"[,;|\t]|  +", text.strip(" #,;|\t:=$€£"))[-1].strip(" #:")
    if find_date(value):
        # The nearest cell may be only a part of the label, as in "Expiry,Date:".
        near = " ".join(words(text if letters(label) in ("date", "") else label))
        kind = next(kind for kind, pattern in _DATES.items() if re.search(pattern, near))
        title.dates.setdefault(kind, []).append((label, value))
        return
    # A ticker may come first.
    label = label if name_of(label) else re.sub(r"^[\^$.]?[A-Z]+ ", "", label)
    name = Name("spot", 100) if letters(label) in _SPOTS else name_of(label)
    if name is None or name.field not in _STATED or name.side:
        title.unread.append(f"{label}: {value}")
    elif (rival := title.entries.get(name.field)) and name.rank >= rival[1].rank:
        title.unread.extend([f"{label}: {value}"] * (value != rival[2]))
    else:
        name = name._replace(unit="bp") if "bp" in value else name
        title.entries[name.field] = label, name, value.rstrip(" bps")


def read_title(table: Table) -> Title:
    title = Title({}, {}, {}, [], [])
    for line in _lines(table):
        for text, value in _entries(line, table.separator):
            _read_entry(title, text, value)
        for field, pattern in _REMARKS.items():
            if found := re.search(pattern, line, re.IGNORECASE):
                title.entries[field] = found[0].strip(), Name(field), found[found.lastindex or 0]
        for phrase in re.split(r"[,;|\t]|\. ", line.strip("# .")):
            name = name_of(re.sub(r"(?i)^\s*(all|note:?) ", "", phrase))
            if name and name.unit and not re.search(r"\d", phrase):
                title.units[name.field] = name.unit
            elif _UNIT.search(phrase.casefold()):
                title.unread_units.append(phrase.strip())
    return title
