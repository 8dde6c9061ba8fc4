"""From a table in any layout to columns of text with one entry an option."""

import itertools
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .dates import SIDES, find_date, is_date, symbol, tenor
from .names import FIELDS, Name, letters, name_of
from .numbers import is_missing, is_number
from .report import Report
from .table import Table

# The ways to quote an option, from the best.
QUOTE_KINDS = ("bid", "ask"), ("price",), ("bid_vol", "ask_vol"), ("implied_vol",)
QUOTED = tuple(field for kind in QUOTE_KINDS for field in kind)
STRIKES = "strike", "symbol", "moneyness", "forward_moneyness"
EXPIRIES = "expiry", "years", "days"
MARKET = "spot", "rate", "discount", "dividend", "forward"
# Two unlike columns for one of these are an error. For another field, the first is read.
_SINGLE = (*QUOTED, *MARKET, *EXPIRIES, "strike", "side", "today")
# Fields that their entries show, under any header.
_ENTRIES = {"am_pm": {"am", "pm"}, "style": {"american", "european"}, "side": set(SIDES)}
# A row with no strike and at most this many cells is a remark.
_REMARK_CELLS = 3

# From fields to headers, or the other way round.
Columns = Mapping[str, str | None]
Kinds = tuple[tuple[str, ...], ...]


class Column(NamedTuple):
    header: str
    name: Name
    # In the table, or `None` for what a title states.
    place: int | None
    cells: list[str]
    # Whether the user named it.
    chosen: bool = False


class Block(NamedTuple):
    """Some options, with a column for each field. `rows` are theirs in the table."""

    columns: dict[str, Column]
    rows: list[int]


def _is_label(header: str) -> bool:
    return bool(is_date(header) or tenor(header) or is_number(header))


def _corner_names(header: str) -> list[Name]:
    """A corner may name both the rows and the columns, as in "Tenor / Strike (%)"."""
    parts = [header] if name_of(header) else re.split(r"[\\/]| vs\.? | by ", header)
    return [name for part in parts if (name := name_of(part))]


def _corner(header: list[str]) -> int | None:
    """If the headers are those of a matrix, the place of the column that labels its rows."""
    others = {n: name_of(cell) for n, cell in enumerate(header) if not _is_label(cell)}
    fields = {n: name.field for n, name in others.items() if name}
    unknown = [n for n in others if n and header[n] and n not in fields]
    if len(header) - len(others) <= len(unknown) or set(fields.values()) & set(QUOTED[:2]):
        return None
    named = (n for n, field in fields.items() if field in (*STRIKES, *EXPIRIES))
    return next(named, 0 if 0 in others and not unknown else None)


def header_score(cells: list[str], columns: Columns) -> int:
    """How much a line looks like the header."""
    if any(cell != cell.strip(",;|") or len(re.findall(r"[,;|\t]", cell)) > 3 for cell in cells):
        return 0  # It was split at the wrong separator.
    given = {letters(str(name)) for pair in columns.items() for name in pair}
    fields = {(name.field, name.side) for cell in cells if (name := name_of(cell))}
    fields |= {(name.field, name.side) for cell in cells[:1] for name in _corner_names(cell)}
    score = 4 * (len(fields) + len(given & set(map(letters, cells))))
    is_keyed = any(field in STRIKES for field, _ in fields)
    if (corner := _corner(cells)) is None or len(cells[corner].split()) > 5:
        return score
    # A title such as "Spot,100,Rate,0.05" has no more numbers than names.
    if sum(map(_is_label, cells)) <= len(fields) and not is_keyed:
        return min(score, 4)
    # A matrix counts for more than a title that names one field, and less than a header with two.
    return max(score + 3 * (len(cells) > 2 or is_keyed), 5 * (len(cells) > 2))


def _with_units(table: Table) -> Table:
    """A row of units under the header becomes a part of it."""
    row = table.rows[0] if table.rows else []
    filled = [cell for cell in row if cell]
    is_heading = len(filled) == 1 and not (name_of(f"rate {filled[0]}") or Name("")).unit
    if not row or row == table.header or is_heading or re.search(r"\d", "".join(row)):
        return table
    header = [
        cell if is_missing(unit) or _is_label(cell) else f"{cell} ({unit})"
        for cell, unit in zip(table.header, (cell.strip("()[]: ") for cell in row), strict=False)
    ]
    return table.keeping(range(1, len(table.rows)))._replace(header=header)


def _name_by_entries(header: str, cells: list[str]) -> Name | None:
    """A header's name, as far as the entries under it bear it out."""
    filled = list(itertools.islice(itertools.filterfalse(is_missing, cells), 200))
    name = name_of(header)
    field = name.field if name else ""

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in filled) > len(filled)

    if not filled or mostly(symbol):
        return Name("symbol") if filled else None
    if field == "symbol":
        return Name("root", 100)
    if letters(header) == "underlying" and not mostly(is_number):
        return Name("ticker", 100)
    entries = {re.sub("settle[a-z]*|style|option", "", letters(cell)) for cell in filled}
    if "settle" in header.casefold() and entries <= {"open", "close", "morning", "evening"}:
        return Name("am_pm")
    for shown, known in _ENTRIES.items():
        # Single letters are as often the codes of exchanges.
        is_clear = field == shown or max(map(len, entries)) > 1 or entries == {"c", "p"}
        if is_clear and entries <= known and field not in ("ticker", "root"):
            return Name(shown, -1 if field == shown else 0)
    if name and field in ("today", "expiry_time"):
        if mostly(is_date):
            return name._replace(field=field.removesuffix("_time"))
        return name._replace(field="time") if field == "today" else name
    is_text = not any(map(is_number, filled))
    return None if field in MARKET and is_text else name


def _chosen_columns(table: Table, columns: Columns) -> tuple[list[Column], set[str], set[int]]:
    """The user's own choices, and the fields and places that are to be left unread."""
    chosen, fields, places = [], set(), set()
    headers = list(map(letters, table.header))
    for pair in columns.items():
        is_turned = letters(str(pair[1])) not in headers and name_of(str(pair[1]))
        field, header = pair[::-1] if is_turned and letters(str(pair[0])) in headers else pair
        name = name_of(str(field))
        found = [n for n, known in enumerate(headers) if known == letters(str(header or field))]
        if name is None and (header is not None or not found):
            raise ValueError(
                f"columns must map fields to headers, and {field!r} is no field. The fields are "
                f"{', '.join(FIELDS)}, and those such as call_bid for one side."
            )
        if name is None or (header is None and found and field not in FIELDS):
            places |= set(found)
        elif header is not None and not found:
            raise ValueError(
                f"columns gives {header!r} for {field}, and {table.name} has no such column. Its "
                f"headers are {table.header}."
            )
        else:
            fields.add(name.field)
            for place in found if header is not None else ():
                # The header still gives the unit, even if its own name is not known.
                text = table.header[place]
                remarks = "".join(re.findall(r"%|[(\[].*[)\]]", text))
                own = name_of(text) or name_of(f"rate {remarks}") or name
                own = own._replace(field=name.field, side=name.side, unit=name.unit or own.unit)
                chosen.append(Column(text, own._replace(rank=0), place, [], True))
    return chosen, fields, places


def _find_columns(
    table: Table, columns: Columns, kinds: Kinds
) -> tuple[dict[str, list[Column]], set[int]]:
    """For each field, the columns that have its best header. Also those that the user set aside."""
    every, decided, aside = _chosen_columns(table, columns)
    for place in sorted(set(range(len(table.header))) - aside - {c.place for c in every}):
        name = _name_by_entries(table.header[place], table.column(place))
        if name and name.field in decided:
            aside.add(place)
        elif name:
            every.append(Column(table.header[place], name, place, []))
    # One kind of quote is read: that which the user named, or else the best.
    fields = {column.name.field for column in every}
    usable = [kind for kind in kinds if fields >= set(kind)]
    kind = min(usable, key=lambda kind: not decided & set(kind), default=QUOTED)
    # So is one snapshot: that of the first quote.
    snapshot = next((c.name.snapshot for c in every if c.name.field in kind), "")
    found: dict[str, list[Column]] = {}
    for column in every:
        field = column.name.field
        if field == "implied_vol" and kind in QUOTE_KINDS[:2]:
            field = "stated_vol"
        is_timely = column.chosen or column.name.snapshot in ("", snapshot) or not snapshot
        if is_timely and (field in kind or field not in QUOTED):
            found.setdefault(field, []).append(column)
    for field, group in found.items():
        best = min(column.name.rank for column in group)
        found[field] = [column for column in group if column.name.rank == best]
    return found, aside


def _without_remarks(table: Table, place: int, has_expiries: bool, report: Report) -> Table:
    """Drop totals and repeated headers, and move other remarks to the title.

    Every option has an entry at `place`.
    """
    kept, remarks = [], {}
    for number, row in enumerate(table.rows):
        cell, filled = row[place], [cell for cell in row if cell]
        if re.fullmatch(r"(grand |sub)?totals?:?|sum:?", filled[0], re.IGNORECASE):
            continue
        is_text = len(filled) <= _REMARK_CELLS and not is_number(filled[-1])
        if _is_label(cell) or symbol(cell) or not (is_text or len(filled) == 1):
            kept += [number] * (cell != table.header[place] or not cell)
        elif cell != table.header[place] or not cell:
            remarks[number] = table.separator.join(filled)
    footer = []
    for number, text in remarks.items():
        is_between = bool(kept) and kept[0] < number < kept[-1]
        if is_between and not has_expiries and re.search(r"\d", text):
            raise ValueError(
                f"The heading on {table.locate(number)} may start another expiry: {text!r}. Give "
                "each row its expiry in a column, or remove it."
            )
        repeats_a_column = letters(text) in SIDES or find_date(text) or "expir" in text.casefold()
        if is_number(text) or (is_between and not repeats_a_column and letters(text)):
            report.doubt(
                f"{text!r} on {table.locate(number)} is not an option, and was passed over. If it "
                "starts another underlying or moment, keep the rows of one. Otherwise remove it."
            )
        footer += [text] * (not is_between)
    return table.keeping(kept)._replace(title=[*table.title, *footer])


def _block(table: Table, found: dict[str, list[Column]], number: int, count: int) -> Block:
    """The first or the second of the `count` options in each row."""
    wanted, columns = (1, -1)[number], {}
    for field, group in found.items():
        group = [column._replace(cells=table.column(column.place or 0)) for column in group]
        named = [column for column in group if column.name.side == wanted or count == 1]
        if not named and field in QUOTED and any(column.name.side for column in group):
            continue
        rivals = named or group
        if len(rivals) > count:
            rivals = [column for column in rivals if not column.name.unit] or rivals
        is_unlike = any(column.cells != rivals[0].cells for column in rivals)
        if len(rivals) > count and field in _SINGLE and is_unlike:
            raise ValueError(
                f"{table.name} has {len(rivals)} columns for {field}: "
                f"{[column.header for column in rivals]}. Rename or remove the others."
            )
        columns[field] = rivals[0 if named else min(number, len(rivals) - 1)]
    return Block(columns, list(range(len(table.rows))))


def _from_matrix(
    table: Table, corner: int, found: dict[str, list[Column]], report: Report
) -> tuple[Table, list[Block]]:
    """A block for each column of entries."""
    header, first = table.header[corner], table.rows[0][corner] if table.rows else ""
    names = _corner_names(header)
    strike = next((name for name in names if name.field in STRIKES), Name("strike"))
    expiry = next((name for name in names if name.field in EXPIRIES), Name("expiry"))
    if re.search(r"delta|log|\bln\b|\b[sf] ?/ ?k\b" + "|money|%" * (not names), header.casefold()):
        raise ValueError(
            f"The matrix in {table.name} is by {header!r}, and must be by strike. Convert those "
            "labels to strikes in the units of the spot."
        )
    places = [place for place, cell in enumerate(table.header) if _is_label(cell)]
    is_dated = not is_number(first) and _is_label(first)
    is_turned = is_dated or (names[:1] == [expiry] and is_number(table.header[places[0]]))
    down, across = (expiry, strike) if is_turned else (strike, expiry)
    table = _without_remarks(table, corner, True, report)
    table.check_lengths()
    others = {f: g for f, g in found.items() if g[0].place not in (corner, *places)}
    shared = _block(table, {f: g for f, g in others.items() if f not in QUOTED}, 0, 1).columns
    shared[down.field] = Column(header or f"the {down.field}", down, corner, table.column(corner))
    blocks, count = [], len(table.rows)
    for place in places:
        columns = shared | {
            across.field: Column("the header", across, place, [table.header[place]] * count),
            "value": Column("an entry", Name("value"), place, table.column(place)),
        }
        rows = [row for row, cell in enumerate(table.column(place)) if not is_missing(cell)]
        taken = {f: c._replace(cells=[c.cells[row] for row in rows]) for f, c in columns.items()}
        blocks.append(Block(taken, rows))
    return table, blocks


def to_blocks(
    table: Table, columns: Columns, kinds: Kinds, report: Report
) -> tuple[Table, list[Block], set[int]]:
    """The table without its remarks, its options, and the columns that the user set aside."""
    table = _with_units(table)
    if not table.rows and any(table.header):
        table.check_lengths()
    found, aside = _find_columns(table, columns, kinds)
    if (corner := _corner(table.header)) is not None:
        return *_from_matrix(table, corner, found, report), aside
    for fields, needed in (STRIKES, "strike"), (QUOTED, kinds[len(kinds) > 2][0]):
        if not any(field in found for field in fields):
            raise ValueError(
                f"{table.name} has no column for {needed}. Its headers are {table.header}. Rename "
                f"one, or name it, as in columns={{{needed!r}: 'its header'}}."
            )
    key = next(found[field][0].place for field in STRIKES if field in found)
    has_expiries = any(field in found for field in (*EXPIRIES, "symbol"))
    table = _without_remarks(table, key or 0, has_expiries, report)
    table.check_lengths()
    # Two columns in two units are not a call and a put.
    twice = (found[field] for field in ("symbol", *QUOTED) if len(found.get(field, ())) > 1)
    both = len(found.get("side", ())) != 1 and any(
        a.name.side != b.name.side or a.name.unit == b.name.unit for a, b, *_ in twice
    )
    return table, [_block(table, found, number, 1 + both) for number in range(1 + both)], aside
