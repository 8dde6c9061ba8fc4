"""From a table in any layout to columns of text with one entry an option."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from .dates import is_date, symbol, tenor
from .names import NAMES, letters, match_with_side
from .numbers import is_missing, is_number
from .table import Table

# The fields that a row has once for its call and once for its put, if it holds both.
_OF_A_SIDE = ("symbol", "bid", "ask", "price", "bid_vol", "ask_vol", "implied_vol")
_QUOTED = _OF_A_SIDE[1:]
QUOTE_KINDS = ("bid", "ask"), ("price",), ("bid_vol", "ask_vol"), ("implied_vol",)
# A row with no strike and at most this many cells is a remark.
_REMARK_CELLS = 3

# From fields to headers, or the other way round.
Columns = Mapping[str, str | None]


class Block(NamedTuple):
    """Some options: for each field, its header and its cells. `rows` are theirs in the table."""

    headers: dict[str, str]
    cells: dict[str, list[str]]
    rows: list[int]
    # 1 if the headers say that all are calls, -1 for puts, and otherwise 0.
    side: int = 0


class _Column(NamedTuple):
    # A lower rank is preferred.
    rank: int
    place: int
    side: int


def _is_matrix(header: list[str]) -> bool:
    """Whether the headers after the first are expiries or strikes."""
    labels = [cell for cell in header[1:] if cell]
    if not labels or is_number(header[0]) or is_date(header[0]):
        return False
    return all(is_date(cell) or tenor(cell) or is_number(cell) for cell in labels)


def header_score(cells: list[str], columns: Columns) -> int:
    """How much a line looks like the header."""
    given = {letters(str(name)) for pair in columns.items() for name in pair}
    fields = {found[::2] for cell in cells if (found := match_with_side(cell))}
    if any(cell != cell.strip(",;|") for cell in cells):
        return 0  # It was split at the wrong separator.
    score = 4 * (len(fields) + len(given & set(map(letters, cells))))
    # A matrix counts for more than a title that names one field, and less than a header with two.
    if _is_matrix(cells) and len(cells[0].split()) <= 3:
        return max(score + 3 * (len(cells) > 2 or ("strike", 0) in fields), 5 * (len(cells) > 2))
    return score


def _chosen_columns(table: Table, columns: Columns) -> dict[str, list[_Column]]:
    """The user's own choices, as `{field: header}` or the other way round."""
    chosen: dict[str, list[_Column]] = {}
    headers = list(map(letters, table.header))
    for pair in columns.items():
        is_turned = letters(str(pair[1])) not in headers and match_with_side(str(pair[1]))
        field, header = pair[::-1] if is_turned and letters(str(pair[0])) in headers else pair
        if (found := match_with_side(str(field))) is None:
            raise ValueError(
                f"columns must map fields to headers, and {field!r} is no field. The fields are "
                f"{', '.join(NAMES)}, and those such as call_bid for one side."
            )
        places = [n for n, name in enumerate(headers) if name == letters(str(header))]
        if header is not None and not places:
            raise ValueError(
                f"columns gives {header!r} for {field}, and {table.name} has no such column. Its "
                f"headers are {table.header}."
            )
        chosen.setdefault(found[0], []).extend(_Column(0, place, found[2]) for place in places)
    return chosen


def _find_columns(table: Table, columns: Columns) -> dict[str, list[_Column]]:
    """For each field, the columns that have its most preferred header."""
    chosen, found = _chosen_columns(table, columns), {}
    taken = {column.place for group in chosen.values() for column in group}
    for place, header in enumerate(table.header):
        sample = [row[place] for row in table.rows[:20] if not is_missing(row[place])]
        named = match_with_side(header)
        if 2 * sum(symbol(cell) is not None for cell in sample) > len(sample):
            named = "symbol", 0, 0
        elif named and named[0] == "symbol":
            named = "root", len(NAMES["root"]), 0
        is_empty = not sample and all(is_missing(row[place]) for row in table.rows)
        if named and place not in taken and not is_empty:
            found.setdefault(named[0], []).append(_Column(named[1], place, named[2]))
    best = {
        field: [c for c in group if c.rank == min(group).rank] for field, group in found.items()
    }
    found = {field: group for field, group in (best | chosen).items() if group}
    # One kind of quote is read: that which the user named, or else the best.
    kinds = [kind for kind in QUOTE_KINDS if all(field in found for field in kind)]
    kinds.sort(key=lambda kind: not any(chosen.get(field) for field in kind))
    unread = set(_QUOTED) - set(kinds[0]) if kinds else set()
    return {field: group for field, group in found.items() if field not in unread}


def _without_remarks(table: Table, place: int, has_expiries: bool = True) -> Table:
    """Drop footers, totals and repeated headers. Every option has an entry at `place`."""

    def is_remark(row: list[str]) -> bool:
        cell, filled = row[place], [cell for cell in row if cell]
        if re.fullmatch(r"(grand |sub)?totals?:?|sum:?", filled[0], re.IGNORECASE):
            return True
        if is_number(cell) or symbol(cell):
            return False
        is_text = len(filled) <= _REMARK_CELLS and not is_number(filled[-1])
        return is_text or len(filled) == 1 or cell == table.header[place] != ""

    kept = [number for number, row in enumerate(table.rows) if not is_remark(row)]
    between = set(range(kept[0], kept[-1])) - set(kept) if kept and not has_expiries else ()
    for number in sorted(between):
        if (row := table.rows[number]) != table.header and re.search(r"\d", "".join(row)):
            raise ValueError(
                f"The heading on {table.locate(number)} may start another expiry: "
                f"{' '.join(row).strip()!r}. Give each row its expiry in a column, or remove it."
            )
    return table.keeping(kept)


def _from_matrix(table: Table) -> tuple[Table, list[Block]]:
    corner, first = match_with_side(table.header[0]), table.rows[0][0] if table.rows else ""
    if re.search(r"delta|money|%|/ ?(s|f|spot|forward)$", table.header[0].casefold()):
        raise ValueError(
            f"The matrix in {table.name} is by {table.header[0]!r}, and must be by strike. Convert "
            "those labels to strikes in the units of the spot."
        )
    dated = (is_date(first) and not is_number(first)) or tenor(first)
    down, across = "strike", "expiry"
    if corner and corner[0] in ("expiry", "years", "days"):
        down, across = corner[0], "strike"
    elif dated:
        down, across = across, down
    else:
        table = _without_remarks(table, 0)
    table.check_lengths()
    entries: list[Any] = [
        (number, row[0], label, cell)
        for number, row in enumerate(table.rows)
        for label, cell in zip(table.header[1:], row[1:], strict=False)
        if label and not is_missing(cell)
    ]
    rows, *cells = ([entry[index] for entry in entries] for index in range(4))
    headers = {down: f"the {down}", across: f"the header's {across}", "value": "an entry"}
    return table, [Block(headers, dict(zip(headers, cells, strict=True)), rows)]


def _block(table: Table, found: dict[str, list[_Column]], number: int, count: int) -> Block:
    """The first or the second of the `count` options in each row."""
    wanted, places, side = (1, -1)[number], {}, 0
    for field, group in found.items():
        named = [column for column in group if column.side == wanted or count == 1]
        if not named and any(column.side for column in group):
            continue
        if len(named or group) > count:
            raise ValueError(
                f"{table.name} has {len(group)} columns for {field}: "
                f"{[table.header[column.place] for column in group]}. Rename or remove the others."
            )
        column = (named or group)[0 if named else min(number, len(group) - 1)]
        places[field], side = column.place, side or column.side
    headers = {field: table.header[place] for field, place in places.items()}
    cells = {field: table.column(place) for field, place in places.items()}
    return Block(headers, cells, list(range(len(table.rows))), side)


def to_blocks(table: Table, columns: Columns) -> tuple[Table, list[Block]]:
    """The table without its remarks, and one block of options, or two if rows hold both sides."""
    if _is_matrix(table.header):
        return _from_matrix(table)
    if not table.rows and any(table.header):
        table.check_lengths()
    found = _find_columns(table, columns)
    for fields, example in (("strike", "symbol"), "strike"), (_QUOTED, "price"):
        if not any(field in found for field in fields):
            raise ValueError(
                f"{table.name} has no column for {' or '.join(fields)}. Its headers are "
                f"{table.header}. Name one, as in columns={{{example!r}: 'its header'}}."
            )
    has_expiries = any(field in found for field in ("expiry", "years", "days", "symbol"))
    table = _without_remarks(table, (found.get("strike") or found["symbol"])[0].place, has_expiries)
    table.check_lengths()
    both = "side" not in found and any(len(found.get(field, ())) > 1 for field in _OF_A_SIDE)
    return table, [_block(table, found, number, 1 + both) for number in range(1 + both)]
